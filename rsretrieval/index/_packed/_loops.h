/* The loops of a search, written once over eight lanes and compiled for each processor.
   Every sum has a fixed order, so that all of them give the same bits. */

PK_INLINE pk_floats PK(load)(const float *at) { return *(const pk_unaligned *)at; }
PK_INLINE void PK(store)(float *at, pk_floats lanes) { *(pk_unaligned *)at = lanes; }

PK_INLINE pk_floats PK(all)(float v) { return (pk_floats){v, v, v, v, v, v, v, v}; }

PK_INLINE pk_floats PK(choose)(pk_ints where, pk_floats then, pk_floats otherwise) {
    return (pk_floats)((where & (pk_ints)then) | (~where & (pk_ints)otherwise));
}

PK_INLINE float PK(dot)(const float *a, const float *b, size_t count) {
    pk_floats sums[4] = {{0}};
    for (size_t at = 0; at < count; at += PK_BLOCK)
        for (int i = 0; i < 4; i++) sums[i] += PK(load)(a + at + 8 * i) * PK(load)(b + at + 8 * i);
    return PK(sum)((sums[0] + sums[1]) + (sums[2] + sums[3]));
}

PK_LOOP float PK(apart)(const float *a, const float *b, size_t count) {
    pk_floats sums[4] = {{0}};
    for (size_t at = 0; at < count; at += PK_BLOCK)
        for (int i = 0; i < 4; i++) {
            const pk_floats gap = PK(load)(a + at + 8 * i) - PK(load)(b + at + 8 * i);
            sums[i] += gap * gap;
        }
    return PK(sum)((sums[0] + sums[1]) + (sums[2] + sums[3]));
}

/* Rotation */

PK_INLINE pk_floats PK(normal)(const int8_t *bytes, const float *widened, size_t at, int j) {
    return widened ? PK(load)(widened + at * PK_SET + 8 * j) : PK(from_fourths)(bytes + at * PK_SET, j);
}

/* Applies the reflections from `first`, or undoes them, in two passes for the whole set. Each
   one's step follows from the inner products with the vector as it was, and the steps before it.
   `widened` holds the set's normals as floats, or is NULL. */
PK_INLINE void PK(reflect)(const pk_basis *basis, size_t first, int undo, const float *widened,
                           float *vector) {
    const size_t start = first / PK_BLOCK * PK_BLOCK, count = basis->width - start;
    const int8_t *bytes = basis->normals + pk_normal_at(basis, first);
    const pk_pivot *pivots = basis->pivots + first;
    float *values = vector + start, steps[PK_SET];
    pk_floats sums[PK_SET][2] = {{{0}}};
    for (size_t at = 0; at < count; at += 16)
        for (int i = 0; i < 2; i++)
            for (int j = 0; j < PK_SET; j++)
                sums[j][i] = PK(fused)(PK(normal)(bytes, widened, at + 8 * i, j),
                                       PK(load)(values + at + 8 * i), sums[j][i]);
    for (int turn = 0; turn < PK_SET; turn++) {
        const int j = undo ? PK_SET - 1 - turn : turn;
        float dot = PK(sum)(sums[j][0] + sums[j][1]) / PK_RAISED;
        dot += pivots[j].element * vector[first + j];
        for (int i = 0; i < PK_SET; i++)
            if (undo ? i > j : i < j) dot += steps[i] * pivots[j].overlaps[i];
        steps[j] = -dot * pivots[j].factor;
    }
    for (size_t at = 0; at < count; at += 16) {
        if (!widened) __builtin_prefetch(bytes + (count + at) * PK_SET); /* the next set */
        for (size_t i = at; i < at + 16; i += 8) {
            pk_floats moved = PK(load)(values + i);
            for (int j = 0; j < PK_SET; j++)
                moved = PK(fused)(PK(normal)(bytes, widened, i, j), PK(all)(steps[j] / PK_RAISED),
                                  moved);
            PK(store)(values + i, moved);
        }
    }
    for (int j = 0; j < PK_SET; j++) vector[first + j] += steps[j] * pivots[j].element;
}

/* Fixed signs keep a smooth or constant span from landing on one Walsh function. */
PK_INLINE void PK(flip)(const pk_span *span, float *vector) {
    const uint32_t norm = pk_bits(1 / sqrtf((float)span->size)), end = span->start + span->size;
    for (uint32_t i = span->start; i < end; i++)
        vector[i] *= pk_float(norm | (i * i * 0x9e3779b1u & 0x80000000u));
}

PK_INLINE void PK(hadamard)(float *values, size_t count) {
    for (size_t at = 0; at < count; at += 8) {
        pk_floats v = PK(load)(values + at);
        v = v * (pk_floats){1, -1, 1, -1, 1, -1, 1, -1} +
            (pk_floats){v[1], v[0], v[3], v[2], v[5], v[4], v[7], v[6]};
        v = v * (pk_floats){1, 1, -1, -1, 1, 1, -1, -1} +
            (pk_floats){v[2], v[3], v[0], v[1], v[6], v[7], v[4], v[5]};
        v = v * (pk_floats){1, 1, 1, 1, -1, -1, -1, -1} +
            (pk_floats){v[4], v[5], v[6], v[7], v[0], v[1], v[2], v[3]};
        PK(store)(values + at, v);
    }
    for (size_t reach = 8; reach < count; reach *= 2)
        for (size_t at = 0; at < count; at += 8)
            if (!(at & reach)) {
                const pk_floats a = PK(load)(values + at), b = PK(load)(values + at + reach);
                PK(store)(values + at, a + b);
                PK(store)(values + at + reach, a - b);
            }
}

/* Rows of `out` have the basis' width, but only their first `wanted` values, whole spans, are
   finished. Several rows share the widening of each set of normals, in `room`; one needs none. */
PK_LOOP void PK(rotate)(const pk_basis *basis, const float *vectors, size_t rows, size_t wanted,
                        float *out, float *room) {
    const size_t dimension = basis->dimension, width = basis->width;
    float *const end = out + rows * width;
    for (float *row = out; row < end; row += width, vectors += dimension) {
        for (size_t i = 0; i < dimension; i++) row[i] = vectors[i] - basis->mean[i];
        for (size_t i = dimension; i < width; i++) row[i] = 0;
    }
    for (size_t j = 0; j < basis->reflections && j < wanted; j += PK_SET) {
        if (rows == 1) {
            PK(reflect)(basis, j, 0, NULL, out);
            continue;
        }
        const size_t from = pk_normal_at(basis, j), to = pk_normal_at(basis, j + PK_SET);
        for (size_t at = from; at < to; at += 8 * PK_SET)
            for (int i = 0; i < PK_SET; i++)
                PK(store)(room + at - from + 8 * i, PK(from_fourths)(basis->normals + at, i));
        for (float *row = out; row < end; row += width) PK(reflect)(basis, j, 0, room, row);
    }
    for (float *row = out; row < end; row += width)
        for (size_t s = 0; s < basis->span_count && basis->spans[s].start < wanted; s++) {
            PK(flip)(basis->spans + s, row);
            PK(hadamard)(row + basis->spans[s].start, basis->spans[s].size);
        }
}

PK_LOOP void PK(unrotate)(const pk_basis *basis, float *vector) {
    for (size_t s = 0; s < basis->span_count; s++) {
        PK(hadamard)(vector + basis->spans[s].start, basis->spans[s].size);
        PK(flip)(basis->spans + s, vector);
    }
    for (size_t j = basis->reflections; j; j -= PK_SET)
        PK(reflect)(basis, j - PK_SET, 1, NULL, vector);
    for (size_t i = 0; i < basis->dimension; i++) vector[i] += basis->mean[i];
}

/* The tree */

PK_LOOP void PK(widen)(const pk_half *halves, size_t count, float *out) {
    for (size_t i = 0; i < count; i += 8) PK(store)(out + i, PK(from_halves)(halves + i));
}

/* How far the point lies beyond the anchors' bisector, towards the second. */
PK_LOOP float PK(margin)(const pk_half *first, const pk_half *second, const float *point,
                         size_t count) {
    pk_floats along = {0}, length = {0};
    for (size_t i = 0; i < count; i += 8) {
        const pk_floats a = PK(from_halves)(first + i), b = PK(from_halves)(second + i);
        along += (b - a) * (PK(load)(point + i) - (a + b) * 0.5f);
        length += (b - a) * (b - a);
    }
    const float squared = PK(sum)(length);
    return squared > 0 ? PK(sum)(along) / sqrtf(squared) : 0;
}

/* Keys the summaries numbered `first` to `last` by their squared distance from the point. */
PK_LOOP void PK(score)(const pk_half *summaries, size_t width, size_t first, size_t last,
                       const float *point, pk_key *keys) {
    for (size_t number = first; number < last; number++) {
        const pk_half *summary = summaries + number * width;
        pk_floats sums[2] = {{0}};
        for (size_t at = 0; at < width; at += 64)
            for (int i = 0; i < 8; i++) {
                const pk_floats gap =
                    PK(load)(point + at + 8 * i) - PK(from_halves)(summary + at + 8 * i);
                sums[i & 1] += gap * gap;
            }
        const uint32_t bits = pk_bits(PK(sum)(sums[0] + sums[1])) | 0x80000000u;
        *keys++ = (pk_key)bits << 32 | number; /* pk_key_of, for a score that is not negative */
    }
}

/* Codes */

/* out = query - unit * centre, for half of the head. */
PK_LOOP void PK(recentre)(const float *query, const pk_half *centre, float unit, size_t count,
                          float *out) {
    for (size_t i = 0; i < count; i += 8)
        PK(store)(out + i, PK(load)(query + i) - PK(from_halves)(centre + i) * unit);
}

/* values = query - values */
PK_LOOP void PK(subtract_from)(const float *query, float *values, size_t count) {
    for (size_t i = 0; i < count; i += 8)
        PK(store)(values + i, PK(load)(query + i) - PK(load)(values + i));
}

PK_LOOP void PK(round_query)(const pk_code *code, const float *query, pk_scan_query *out) {
    const size_t head = code->head;
    const float *weights = code->weights;
    uint32_t largest = 0;
    for (size_t i = 0; i < head; i++) {
        const uint32_t bits = pk_bits(query[i] * weights[i]) & 0x7fffffff;
        largest = bits > largest ? bits : largest;
    }
    const float step = pk_float(largest) / 127, inverse = step > 0x1p-120f ? 1 / step : 0;
    int8_t *restrict rounded = out->rounded;
    uint32_t total = 0;
    for (size_t i = 0; i < head; i++) {
        const uint32_t bits = pk_bits(query[i] * weights[i] * inverse + PK_ROUNDER);
        rounded[i] = (int8_t)bits;
        total += bits - pk_bits(PK_ROUNDER);
    }
    out->norm = PK(dot)(query, query, head);
    out->step = 2 * step;
    out->shift = 1.5f * (float)(int32_t)total;
}

/* Estimates squared distances within the head, for up to 64 records, from a query that is relative
   to their centre. Returns a bit for each that is not beyond `bound`. It reads, and writes, up to
   seven rows past `count`, and meanwhile draws the start of `ahead` into the cache. */
PK_LOOP uint64_t PK(scan)(const pk_code *code, const pk_scan_query *query, const uint8_t *records,
                          size_t count, float bound, pk_range *ahead, float *out) {
    const size_t head = code->head, size = code->coarse_size;
    const int8_t *rounded = query->rounded;
    const uint8_t *next = ahead->start;
    uint64_t within = 0;
    for (size_t row = 0; row < count; row += 8, records += 8 * size) {
        for (int i = 0; i < 6 && next < ahead->end; i++, next += 64) __builtin_prefetch(next);
        /* The usual head is spelt out, so that its loop unrolls and the query stays in registers. */
        const int usual = head == PK_GROUP;
        const pk_floats dots = usual ? PK(coarse_dots)(records, PK_GROUP / 4 + 4, rounded, PK_GROUP)
                                     : PK(coarse_dots)(records, size, rounded, head);
        pk_ints factors;
        for (int i = 0; i < 8; i++) factors[i] = (int32_t)pk_read32(records + (i + 1) * size - 4);
        const pk_floats gains = (pk_floats)(factors << 16), norms = (pk_floats)(factors & ~0xffff);
        const pk_floats estimates = query->norm + norms - gains * query->step * (dots - query->shift);
        PK(store)(out + row, estimates);
        within |= (uint64_t)PK(bits)(~(estimates > bound)) << row;
    }
    ahead->start = next;
    return within & ~(uint64_t)0 >> (64 - count);
}

PK_INLINE void PK(add_coarse)(const pk_code *code, const uint8_t *coarse, float gain, float *out) {
    const float step = gain * PK_COARSE_SHRINK * pk_read_bf16(coarse + code->head / 4);
    for (size_t at = 0; at < code->head; at += PK_BLOCK) {
        uint8_t levels[PK_BLOCK];
        const uint8_t *bytes = coarse + at / PK_GROUP * 32;
        for (int i = 0; i < PK_BLOCK; i++) levels[i] = bytes[i] >> (at % PK_GROUP / 16) & 3;
        const float weight = step * code->weights[at];
        for (size_t i = 0; i < PK_BLOCK; i += 8) {
            const pk_floats values = (PK(from_unsigned)(levels + i) - 1.5f) * weight;
            PK(store)(out + at + i, PK(load)(out + at + i) + values);
        }
    }
}

PK_INLINE void PK(decode_span)(const pk_span *span, const uint8_t *planes, float scale, float *out) {
    const float half = (float)(1 << span->bits), inverse = 1 / half;
    const pk_floats linear = PK(all)(PK_LEVELS[span->bits].linear * inverse * scale);
    const pk_floats cubic = PK(all)(PK_LEVELS[span->bits].cubic * inverse * inverse * inverse * scale);
    uint8_t levels[PK_GROUP];
    uint64_t path = 0;
    for (size_t at = 0; at < span->size; at += PK_BLOCK, planes += 4 * span->bits) {
        /* The first plane is the path through the trellis. It gives each level's two low bits. */
        path = path >> 32 | (uint64_t)pk_read32(planes) << 32;
        PK(join_planes)(planes + 4, span->bits - 1, (uint32_t)(path >> 32 ^ path >> 31 ^ path >> 29),
                        (uint32_t)(path >> 30), levels + at);
    }
    for (size_t at = 0, size = span->size; at < size; at += PK_BLOCK)
        for (size_t i = 0; i < PK_BLOCK; i += 8) {
            const pk_floats t = PK(from_unsigned)(levels + at + i) - (half - 0.5f);
            PK(store)(out + at + i, t * PK(fused)(t * t, cubic, linear));
        }
}

/* A leaf's centre has no coarse record. Its head is stored apart, and is left alone here. */
PK_LOOP void PK(decode)(const pk_code *code, const uint8_t *coarse, const uint8_t *fine,
                        float *out) {
    const float gain = (float)pk_read16(fine + PK_GAIN_AT) / PK_UNIT_GAIN;
    const uint8_t *steps = fine + PK_SCALES_AT, *planes = fine + code->planes_at;
    for (const pk_span *span = code->spans; span < code->spans + code->span_count; span++) {
        if (coarse || span->start >= code->head) {
            if (span->bits)
                PK(decode_span)(span, planes, gain * pk_scale(fine[PK_EXPONENT_AT], *steps),
                                out + span->start);
            else
                memset(out + span->start, 0, span->size * sizeof(float));
        }
        steps += span->bits > 0;
        planes += span->bits * span->size / 8;
    }
    if (coarse) PK(add_coarse)(code, coarse, gain, out);
}
