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

PK_INLINE pk_floats PK(magnitude)(pk_floats v) { return (pk_floats)((pk_ints)v & 0x7fffffff); }

/* The nearest integers to small values. */
PK_INLINE pk_ints PK(rounded)(pk_floats v) {
    return (pk_ints)((pk_words)(v + PK_ROUNDER) - pk_bits(PK_ROUNDER));
}

/* Rotation */

PK_INLINE pk_floats PK(normal)(const int8_t *bytes, const float *widened, size_t at, int j) {
    return widened ? PK(load)(widened + at * PK_SET + 8 * j)
                   : PK(from_fourths)(bytes + at * PK_SET, j);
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

/* Finishes the first `wanted` values of each row, in place. Several rows share the widening of each
   set of normals, in `room`. */
PK_LOOP void PK(reflect_rows)(const pk_basis *basis, size_t rows, size_t wanted, float *out,
                              float *room) {
    const size_t width = basis->width;
    float *const end = out + rows * width;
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

PK_LOOP void PK(unreflect)(const pk_basis *basis, float *vector) {
    for (size_t s = 0; s < basis->span_count; s++) {
        PK(hadamard)(vector + basis->spans[s].start, basis->spans[s].size);
        PK(flip)(basis->spans + s, vector);
    }
    for (size_t j = basis->reflections; j; j -= PK_SET)
        PK(reflect)(basis, j - PK_SET, 1, NULL, vector);
}

/* Rounds the values to PK_MAX_FIXED steps each way, and returns the step. */
PK_LOOP float PK(to_fixed)(const float *values, size_t count, int16_t *out) {
    pk_floats largest[4] = {{0}};
    for (size_t at = 0; at < count; at += PK_BLOCK)
        for (int i = 0; i < 4; i++)
            largest[i] = PK(larger)(largest[i], PK(magnitude)(PK(load)(values + at + 8 * i)));
    const float step = PK(largest)(PK(larger)(PK(larger)(largest[0], largest[1]),
                                              PK(larger)(largest[2], largest[3]))) / PK_MAX_FIXED;
    const float inverse = step > 0x1p-120f ? 1 / step : 0;
    for (size_t i = 0; i < count; i++) out[i] = (int16_t)pk_bits(values[i] * inverse + PK_ROUNDER);
    return step;
}

/* Adds the transposed matrix times `values` to `out`. Both have the basis' width. */
PK_LOOP void PK(add_transposed)(const pk_basis *basis, const float *values, float *out) {
    const size_t width = basis->width;
    float scaled[PK_MAX_MATRIX];
    for (size_t i = 0; i < width; i++) scaled[i] = values[i] * basis->scales[i];
    for (size_t column = 0; column < width; column += 4) {
        const uint8_t *bytes = basis->matrix + column * PK_BLOCK;
        pk_floats sums[4][2] = {{{0}}};
        for (size_t row = 0; row < width; row += PK_BLOCK, bytes += PK_BLOCK * width)
            for (int i = 0; i < 4; i++) {
                pk_ints fours;
                memcpy(&fours, bytes + 32 * i, sizeof fours);
                for (int j = 0; j < 4; j++)
                    sums[j][i & 1] = PK(fused)(PK(from_byte)(fours, j) - 128,
                                               PK(load)(scaled + row + 8 * i), sums[j][i & 1]);
            }
        for (int j = 0; j < 4; j++) out[column + j] += PK(sum)(sums[j][0] + sums[j][1]);
    }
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

/* Turns the numbers of summaries into keys, by their squared distance from the point. */
PK_LOOP void PK(score)(const pk_half *summaries, size_t width, const float *point, pk_key *keys,
                       size_t count) {
    for (pk_key *key = keys; key < keys + count; key++) {
        const pk_half *summary = summaries + pk_number(*key) * width;
        pk_floats sums[2] = {{0}};
        for (size_t at = 0; at < width; at += 64)
            for (int i = 0; i < 8; i++) {
                const pk_floats gap =
                    PK(load)(point + at + 8 * i) - PK(from_halves)(summary + at + 8 * i);
                sums[i & 1] += gap * gap;
            }
        const uint32_t bits = pk_bits(PK(sum)(sums[0] + sums[1])) | 0x80000000u;
        *key |= (pk_key)bits << 32; /* pk_key_of, for a score that is not negative */
    }
}

/* The squared distances of the sketches in some buckets, as the bits of floats. */
PK_LOOP void PK(score_sketches)(const int16_t *sketches, size_t buckets, const int16_t *point,
                                int32_t *restrict scores) {
    for (; buckets; buckets--, scores += PK_BUCKET) {
        pk_words sums[4] = {{0}};
        for (size_t at = 0; at < PK_SKETCH; at += 2, sketches += 2 * PK_BUCKET)
            for (int i = 0; i < 4; i++)
                sums[i] += PK(paired_squares)(sketches + 16 * i, point + at);
        for (int i = 0; i < 4; i++)
            PK(store)((float *)scores + 8 * i,
                      __builtin_convertvector((pk_ints)sums[i], pk_floats));
    }
}

/* Gives each bucket a word, with a bit for each score that is at most `cut`. Returns how many. */
PK_INLINE size_t PK(mark_within)(const int32_t *scores, size_t buckets, int32_t cut,
                                 uint32_t *marks) {
    pk_ints counts = {0};
    for (size_t bucket = 0; bucket < buckets; bucket++) {
        uint32_t beyond = 0;
        for (int i = 0; i < 4; i++, scores += 8) {
            const pk_ints lanes = (pk_ints)PK(load)((const float *)scores) > cut;
            beyond |= PK(bits)(lanes) << 8 * i, counts -= lanes;
        }
        marks[bucket] = ~beyond;
    }
    size_t count = buckets * PK_BUCKET;
    for (int i = 0; i < 8; i++) count -= (size_t)counts[i];
    return count;
}

/* Codes */

/* out = query - unit * centre, for half of the head. */
PK_LOOP void PK(recentre)(const float *query, const pk_half *centre, float unit, size_t count,
                          float *out) {
    for (size_t i = 0; i < count; i += 8)
        PK(store)(out + i,
                  PK(fused)(PK(from_halves)(centre + i), PK(all)(-unit), PK(load)(query + i)));
}

/* Rounds the head of a query, less a leaf's centre, for scan(). No value exceeds the norm, which
   gives steps that are still far finer than the coarse code's. */
PK_INLINE void PK(round_head)(const pk_code *code, size_t head, const float *query,
                              pk_centre centre, pk_scan_query *out) {
    pk_floats weighted[PK_MAX_HEAD / 8], norms[4] = {{0}};
    for (size_t at = 0; at < head; at += PK_BLOCK)
        for (size_t i = 0; i < 4; i++) {
            const size_t j = at + 8 * i;
            const pk_half *halves =
                j < head / 2 ? centre.first + j : centre.second + (j - head / 2);
            const pk_floats gap =
                PK(fused)(PK(from_halves)(halves), PK(all)(-centre.unit), PK(load)(query + j));
            norms[i] = PK(fused)(gap, gap, norms[i]);
            weighted[j / 8] = gap * PK(load)(code->weights + j);
        }
    out->norm = PK(sum)((norms[0] + norms[1]) + (norms[2] + norms[3]));
    const float peak = sqrtf(out->norm), inverse = peak > 0x1p-60f ? 127 / peak : 0;
    pk_words totals = {0};
    for (size_t at = 0; at < head; at += PK_BLOCK) {
        pk_ints lanes[4];
        for (int i = 0; i < 4; i++)
            totals += (pk_words)(lanes[i] = PK(rounded)(weighted[at / 8 + i] * inverse));
        PK(to_bytes)(lanes, out->rounded + at);
    }
    out->step = peak * (2.0f / 127);
    out->shift = 1.5f * PK(sum)(__builtin_convertvector((pk_ints)totals, pk_floats));
}

/* Here and below, the usual head is spelt out, so that its loops unroll. */
PK_LOOP void PK(round_queries)(const pk_code *code, const float *query, const pk_centre *centres,
                               size_t count, pk_scan_query *out) {
    for (size_t i = 0; i < count; i++) {
        if (code->head == PK_GROUP) PK(round_head)(code, PK_GROUP, query, centres[i], out + i);
        else PK(round_head)(code, code->head, query, centres[i], out + i);
    }
}

PK_INLINE void PK(scan_head)(size_t head, const pk_scan_query *query, const uint8_t *records,
                             uint32_t slot, size_t count, pk_range *ahead, pk_estimates *out) {
    const size_t size = head / 4 + 4, start = out->count;
    const float norm = query->norm, step = query->step, shift = query->shift;
    const uint8_t *next = ahead->start, *const end = ahead->end;
    pk_words slots = slot + (pk_words){0, 1, 2, 3, 4, 5, 6, 7};
    for (size_t at = start; at < start + count; at += 8, records += 8 * size, slots += 8) {
        for (int i = 0; i < 6 && next < end; i++, next += 64) pk_fetch_early(next);
        const pk_floats dots = PK(coarse_dots)(records, size, query->rounded, head);
        const pk_words factors = (pk_words)PK(coarse_factors)(records, size);
        const pk_floats gains = (pk_floats)(factors << 16), norms = (pk_floats)(factors & ~0xffffu);
        PK(store)((float *)out->scores + at, norm + norms - gains * step * (dots - shift));
        PK(store)((float *)out->slots + at, (pk_floats)slots);
    }
    ahead->start = next, out->count = start + count;
}

PK_LOOP void PK(scan)(const pk_code *code, const pk_scan_query *query, const uint8_t *records,
                      uint32_t slot, size_t count, pk_range *ahead, pk_estimates *out) {
    if (code->head == PK_GROUP) PK(scan_head)(PK_GROUP, query, records, slot, count, ahead, out);
    else PK(scan_head)(code->head, query, records, slot, count, ahead, out);
}

/* out = values + factor * the coarse code. */
PK_INLINE void PK(add_coarse)(const pk_code *code, size_t head, const uint8_t *coarse, float factor,
                              const float *values, float *out) {
    const float step = factor * pk_coarse_step(code, coarse);
    for (size_t group = 0; group < head; group += PK_GROUP)
        for (size_t i = 0; i < PK_BLOCK; i += 8) {
            const pk_ints bytes = PK(from_unsigned)(coarse + group / 4 + i);
            for (int part = 0; part < 4; part++) {
                const size_t at = group + part * PK_BLOCK + i;
                const pk_floats levels = __builtin_convertvector(bytes >> 2 * part & 3, pk_floats);
                PK(store)(out + at, PK(fused)(levels - 1.5f, PK(load)(code->weights + at) * step,
                                              PK(load)(values + at)));
            }
        }
}

/* Appends a bit to each level of a block. Byte j of lane i is the level of dimension 8j + i. */
PK_INLINE pk_words PK(append_plane)(pk_words levels, uint32_t plane) {
    const pk_words spread = ((pk_words){0} + plane) >> (pk_words){0, 1, 2, 3, 4, 5, 6, 7};
    return levels + levels + (spread & 0x01010101);
}

/* Adds a span's levels, times `scale`, to the values. The results go to `out` if `sums` is NULL;
   else their squares are added to the four sums. */
PK_INLINE void PK(add_span)(size_t size, unsigned bits, const uint8_t *planes, float scale,
                            const float *values, float *out, pk_floats *sums) {
    const float half = (float)(1 << bits), inverse = 1 / half;
    const pk_floats linear = PK(all)(PK_LEVELS[bits].linear * inverse * scale);
    const pk_floats cubic = PK(all)(PK_LEVELS[bits].cubic * inverse * inverse * inverse * scale);
    uint64_t path = 0;
    for (size_t at = 0; at < size; at += PK_BLOCK, planes += 4 * bits) {
        pk_words levels = {0};
        if (bits) {
            path = path >> 32 | (uint64_t)pk_read32(planes) << 32;
            for (unsigned p = 1; p < bits; p++)
                levels = PK(append_plane)(levels, pk_read32(planes + 4 * p));
            levels = PK(append_plane)(levels, pk_second_plane(path));
            levels = PK(append_plane)(levels, pk_last_plane(path));
        }
        for (int i = 0; i < 4; i++) {
            const pk_floats t = PK(from_byte)((pk_ints)levels, i) - (half - 0.5f);
            pk_floats sum = PK(load)(values + at + 8 * i);
            if (bits) sum = PK(fused)(t, PK(fused)(t * t, cubic, linear), sum);
            if (sums) sums[i] = PK(fused)(sum, sum, sums[i]);
            else PK(store)(out + at + 8 * i, sum);
        }
    }
}

typedef struct {
    pk_floats lanes[4];
} PK(sums);

PK_INLINE void PK(add_totals)(const PK(sums) *sums, size_t count, float *out) {
    for (size_t i = 0; i < count; i++) {
        const pk_floats *lanes = sums[i].lanes;
        out[i] += PK(sum)((lanes[0] + lanes[1]) + (lanes[2] + lanes[3]));
    }
}

#define OWN PK
#include "decoding.h"
#include "selection.h"
#undef OWN
