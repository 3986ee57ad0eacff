/* The busiest loops of loops.h again, over sixteen lanes and with VNNI's products of bytes. */

PK_INLINE __m512 WIDE(from_halves)(const pk_half *at) {
    return _mm512_cvtph_ps(_mm256_loadu_si256((const __m256i *)at));
}

PK_INLINE __m512i WIDE(lane_numbers)(void) {
    return _mm512_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15);
}

/* Each value is split into two signed bytes, whose products are summed apart. */
PK_INLINE void WIDE(multiply_digits)(const uint8_t *matrix, const int16_t *values, size_t columns,
                                     size_t rows, int rough, uint32_t *sums) {
    int8_t digits[2][PK_MAX_MATRIX];
    pk_split_digits(values, columns, digits[0], digits[1]);
    for (size_t row = 0; row < rows; row += PK_BLOCK) {
        __m512i totals[2][4] = {{{0}}};
        for (size_t at = 0; at < columns; at += 8, matrix += 8 * PK_BLOCK)
            for (int i = 0; i < 4; i++) {
                const __m512i entries = _mm512_loadu_si512(matrix + 64 * i);
                for (int d = rough; d < 2; d++) {
                    const uint32_t four = pk_read32((const uint8_t *)digits[d] + at + i / 2 * 4);
                    totals[d][i] = _mm512_dpbusd_epi32(totals[d][i], entries,
                                                       _mm512_set1_epi32((int32_t)four));
                }
            }
        for (int i = 0; i < 2; i++) {
            const __m512i low = _mm512_add_epi32(totals[0][i], totals[0][i + 2]);
            const __m512i high = _mm512_add_epi32(totals[1][i], totals[1][i + 2]);
            _mm512_storeu_si512(sums + row + 16 * i,
                                _mm512_add_epi32(low, _mm512_slli_epi32(high, 8)));
        }
    }
    pk_remove_bias(values, columns, rows, sums);
}

PK_LOOP void WIDE(multiply)(const uint8_t *matrix, const int16_t *values, size_t columns,
                            size_t rows, int rough, uint32_t *sums) {
    if (rough) WIDE(multiply_digits)(matrix, values, columns, rows, 1, sums);
    else WIDE(multiply_digits)(matrix, values, columns, rows, 0, sums);
}

PK_LOOP float WIDE(margin)(const pk_half *first, const pk_half *second, const float *point,
                           size_t count) {
    __m512 along = {0}, length = {0};
    for (size_t i = 0; i < count; i += 16) {
        const __m512 a = WIDE(from_halves)(first + i), b = WIDE(from_halves)(second + i);
        along = _mm512_fmadd_ps(b - a, _mm512_loadu_ps(point + i) - (a + b) * 0.5f, along);
        length = _mm512_fmadd_ps(b - a, b - a, length);
    }
    const float squared = _mm512_reduce_add_ps(length);
    return squared > 0 ? _mm512_reduce_add_ps(along) / sqrtf(squared) : 0;
}

PK_INLINE __m512 WIDE(squared_gaps)(const pk_half *summary, const float *point, size_t width) {
    __m512 sums = {0};
    for (size_t at = 0; at < width; at += 16) {
        const __m512 gap = _mm512_loadu_ps(point + at) - WIDE(from_halves)(summary + at);
        sums = _mm512_fmadd_ps(gap, gap, sums);
    }
    return sums;
}

/* The sums of eight vectors, each in its own lane. */
PK_INLINE __m256 WIDE(eight_sums)(const __m512 *v) {
    __m512 pairs[4], fours[2];
    for (int i = 0; i < 4; i++)
        pairs[i] =
            _mm512_unpacklo_ps(v[2 * i], v[2 * i + 1]) + _mm512_unpackhi_ps(v[2 * i], v[2 * i + 1]);
    for (int i = 0; i < 2; i++)
        fours[i] = _mm512_shuffle_ps(pairs[2 * i], pairs[2 * i + 1], 0x44) +
                   _mm512_shuffle_ps(pairs[2 * i], pairs[2 * i + 1], 0xee);
    const __m512 halves = _mm512_shuffle_f32x4(fours[0], fours[1], 0x88) +
                          _mm512_shuffle_f32x4(fours[0], fours[1], 0xdd);
    const __m512 ordered = _mm512_shuffle_f32x4(halves, halves, 0xd8);
    return _mm512_castps512_ps256(ordered) + _mm512_extractf32x8_ps(ordered, 1);
}

PK_INLINE void WIDE(score_width)(const pk_half *summaries, size_t width, const float *point,
                                 pk_key *keys, size_t count) {
    for (size_t done = 0; done < count; done += 8) {
        pk_key *eight = keys + (done + 8 <= count ? done : count - 8); /* the last may overlap */
        __m512 squares[8];
        for (int i = 0; i < 8; i++)
            squares[i] = WIDE(squared_gaps)(summaries + pk_number(eight[i]) * width, point, width);
        const __m256i bits = (__m256i)((pk_words)WIDE(eight_sums)(squares) | 0x80000000u);
        _mm512_mask_storeu_epi32(eight, 0xaaaa, _mm512_slli_epi64(_mm512_cvtepu32_epi64(bits), 32));
    }
}

PK_LOOP void WIDE(score)(const pk_half *summaries, size_t width, const float *point, pk_key *keys,
                         size_t count) {
    if (count < 8) PK(score)(summaries, width, point, keys, count);
    else if (width == PK_GROUP / 2) WIDE(score_width)(summaries, PK_GROUP / 2, point, keys, count);
    else WIDE(score_width)(summaries, width, point, keys, count);
}

PK_LOOP void WIDE(score_sketches)(const int16_t *sketches, size_t buckets, const int16_t *point,
                                  int32_t *restrict scores) {
    __m512i pairs[PK_SKETCH / 2];
    for (int i = 0; i < PK_SKETCH / 2; i++)
        pairs[i] = _mm512_set1_epi32((int32_t)pk_read32((const uint8_t *)(point + 2 * i)));
    for (; buckets; buckets--, scores += PK_BUCKET) {
        __m512i sums[4] = {{0}};
#pragma GCC unroll 32
        for (int i = 0; i < PK_SKETCH; i++, sketches += PK_BUCKET) {
            const __m512i gaps = _mm512_sub_epi16(pairs[i / 2], _mm512_loadu_si512(sketches));
            __builtin_prefetch(sketches + 1024);
            sums[i % 4] = _mm512_dpwssd_epi32(sums[i % 4], gaps, gaps);
        }
        for (int i = 0; i < 2; i++)
            _mm512_storeu_ps(scores + 16 * i,
                             _mm512_cvtepi32_ps(_mm512_add_epi32(sums[i], sums[i + 2])));
    }
}

PK_INLINE size_t WIDE(mark_within)(const int32_t *scores, size_t buckets, int32_t cut,
                                   uint32_t *marks) {
    const __m512i most = _mm512_set1_epi32(cut);
    size_t count = 0;
    for (size_t bucket = 0; bucket < buckets; bucket++, scores += PK_BUCKET) {
        marks[bucket] =
            _mm512_kunpackw(_mm512_cmpge_epi32_mask(most, _mm512_loadu_si512(scores + 16)),
                            _mm512_cmpge_epi32_mask(most, _mm512_loadu_si512(scores)));
        count += (size_t)_mm_popcnt_u32(marks[bucket]);
    }
    return count;
}

/* Longer heads are rare, and take the loops for AVX2. The leaves share the steps that are slow for
   one: the sums across lanes, the root and the division. */
PK_LOOP void WIDE(round_queries)(const pk_code *code, const float *query, const pk_centre *centres,
                                 size_t count, pk_scan_query *out) {
    if (code->head != PK_GROUP) return PK(round_queries)(code, query, centres, count, out);
    __m512 weighted[PK_TOGETHER][8], sums[PK_TOGETHER];
    for (size_t leaf = 0; leaf < PK_TOGETHER; leaf++) {
        __m512 norms[2] = {{0}};
        for (int i = 0; leaf < count && i < 8; i++) {
            const pk_centre centre = centres[leaf];
            const __m512 halves =
                WIDE(from_halves)((i < 4 ? centre.first : centre.second) + i % 4 * 16);
            const __m512 gap = _mm512_fnmadd_ps(halves, _mm512_set1_ps(centre.unit),
                                                _mm512_loadu_ps(query + 16 * i));
            norms[i & 1] = _mm512_fmadd_ps(gap, gap, norms[i & 1]);
            weighted[leaf][i] = gap * _mm512_loadu_ps(code->weights + 16 * i);
        }
        sums[leaf] = norms[0] + norms[1];
    }
    const pk_floats norms = WIDE(eight_sums)(sums), peaks = _mm256_sqrt_ps(norms);
    const pk_floats inverses = PK(choose)(peaks > 0x1p-60f, 127 / peaks, PK(all)(0));
    for (size_t leaf = 0; leaf < count; leaf++) {
        __m512i totals = {0};
        for (int half = 0; half < 2; half++) {
            __m512i lanes[4];
            for (int i = 0; i < 4; i++)
                lanes[i] = _mm512_cvtps_epi32(weighted[leaf][4 * half + i] * inverses[leaf]);
            const __m512i bytes = _mm512_packs_epi16(_mm512_packs_epi32(lanes[0], lanes[1]),
                                                     _mm512_packs_epi32(lanes[2], lanes[3]));
            const __m512i order =
                _mm512_setr_epi32(0, 4, 8, 12, 1, 5, 9, 13, 2, 6, 10, 14, 3, 7, 11, 15);
            _mm512_store_si512(out[leaf].rounded + 64 * half,
                               _mm512_permutexvar_epi32(order, bytes));
            totals = _mm512_dpbusd_epi32(totals, _mm512_set1_epi8(1), bytes);
        }
        sums[leaf] = _mm512_cvtepi32_ps(totals);
    }
    const pk_floats steps = peaks * (2.0f / 127), shifts = 1.5f * WIDE(eight_sums)(sums);
    for (size_t leaf = 0; leaf < count; leaf++)
        out[leaf].norm = norms[leaf], out[leaf].step = steps[leaf], out[leaf].shift = shifts[leaf];
}

enum { WIDE(RECORD) = PK_GROUP / 4 + 4 };

/* Eight sums for each of two records. Every other level is left four times too large. */
PK_INLINE __m512i WIDE(coarse_products)(const uint8_t *first, const uint8_t *second,
                                        const __m512i *query) {
    const __m512i low =
        _mm512_inserti64x4(_mm512_castsi256_si512(_mm256_loadu_si256((const __m256i *)first)),
                           _mm256_loadu_si256((const __m256i *)second), 1);
    const __m512i high = _mm512_srli_epi16(low, 4);
    const __m512i even = _mm512_set1_epi8(3), odd = _mm512_set1_epi8(12);
    __m512i sums = _mm512_dpbusd_epi32(_mm512_setzero_si512(), low & odd, query[1]);
    sums = _mm512_srai_epi32(_mm512_dpbusd_epi32(sums, high & odd, query[3]), 2);
    return _mm512_dpbusd_epi32(_mm512_dpbusd_epi32(sums, low & even, query[0]), high & even,
                               query[2]);
}

PK_INLINE __m512i WIDE(fold)(__m512i a, __m512i b) {
    return _mm512_madd_epi16(_mm512_packs_epi32(a, b), _mm512_set1_epi16(1));
}

/* The products of eight records: those of half of each of the first four, of their other halves,
   and the same for the last four. */
PK_INLINE __m512i WIDE(half_dots)(const uint8_t *records, const __m512i *query) {
    __m512i rows[4];
    for (int i = 0; i < 4; i++)
        rows[i] = WIDE(coarse_products)(records + i * WIDE(RECORD),
                                        records + (i + 4) * WIDE(RECORD), query);
    return WIDE(fold)(WIDE(fold)(rows[0], rows[1]), WIDE(fold)(rows[2], rows[3]));
}

PK_LOOP void WIDE(scan)(const pk_code *code, const pk_scan_query *query, const uint8_t *records,
                        uint32_t slot, size_t count, pk_range *ahead, pk_estimates *out) {
    if (code->head != PK_GROUP) return PK(scan)(code, query, records, slot, count, ahead, out);
    const float norm = query->norm, step = query->step, shift = query->shift;
    const uint8_t *next = ahead->start, *const end = ahead->end;
    const size_t stop = out->count + count;
    __m512i parts[4];
    for (int i = 0; i < 4; i++)
        parts[i] = _mm512_broadcast_i64x4(_mm256_load_si256((const __m256i *)query->rounded + i));
    __m512i slots = _mm512_add_epi32(_mm512_set1_epi32((int32_t)slot), WIDE(lane_numbers)());
    for (size_t at = out->count; at < stop; at += 16, records += 16 * WIDE(RECORD)) {
        const uint8_t *second = records + 8 * WIDE(RECORD);
        const __m512i early = WIDE(half_dots)(records, parts);
        const __m256i first_factors = (__m256i)PK(coarse_factors)(records, WIDE(RECORD));
        __m512i late = early, factors = _mm512_zextsi256_si512(first_factors);
        if (stop - at > 8) {
            late = WIDE(half_dots)(second, parts);
            factors =
                _mm512_inserti64x4(factors, (__m256i)PK(coarse_factors)(second, WIDE(RECORD)), 1);
        }
        if (next < end)
            for (int i = 0; i < 12; i++, next += 64) pk_fetch_early(next);
        const __m512 dots = _mm512_cvtepi32_ps(_mm512_add_epi32(
            _mm512_shuffle_i32x4(early, late, 0x88), _mm512_shuffle_i32x4(early, late, 0xdd)));
        const __m512 gains = (__m512)_mm512_slli_epi32(factors, 16);
        const __m512 norms = (__m512)(factors & _mm512_set1_epi32(~0xffff));
        _mm512_storeu_ps(out->scores + at,
                         _mm512_fnmadd_ps(gains * step, dots - shift, norm + norms));
        _mm512_storeu_si512(out->slots + at, slots);
        slots = _mm512_add_epi32(slots, _mm512_set1_epi32(16));
    }
    ahead->start = next, out->count = stop;
}

PK_INLINE void WIDE(add_coarse)(const pk_code *code, size_t head, const uint8_t *coarse,
                                float factor, const float *values, float *out) {
    const float *weights = code->weights;
    const __m512 levels =
        _mm512_setr4_ps(-1.5f, -0.5f, 0.5f, 1.5f) * (factor * pk_coarse_step(code, coarse));
    for (size_t group = 0; group < head; group += PK_GROUP)
        for (size_t i = 0; i < PK_BLOCK; i += 16) {
            __m512i bytes =
                _mm512_cvtepu8_epi32(_mm_loadu_si128((const __m128i *)(coarse + group / 4 + i)));
            for (size_t part = 0; part < 4; part++, bytes = _mm512_srli_epi32(bytes, 2)) {
                const size_t at = group + part * PK_BLOCK + i;
                _mm512_storeu_ps(out + at, _mm512_fmadd_ps(_mm512_permutevar_ps(levels, bytes),
                                                           _mm512_loadu_ps(weights + at),
                                                           _mm512_loadu_ps(values + at)));
            }
        }
}

/* Makes a plane bit `place` of each level of a block. The low half of lane i holds the level of
   dimension i, and its high half that of dimension 16 + i. */
PK_INLINE __m512i WIDE(insert_plane)(__m512i levels, uint32_t plane, int place) {
    const __m512i lanes = WIDE(lane_numbers)();
    const __m512i turned = _mm512_rorv_epi32(_mm512_set1_epi32((int32_t)plane),
                                             _mm512_sub_epi32(lanes, _mm512_set1_epi32(place)));
    if (!place) return turned;
    return _mm512_ternarylogic_epi32(levels, turned, _mm512_set1_epi32(0x10001 << place), 0xd8);
}

PK_INLINE __m512 WIDE(level_values)(__m512 levels, unsigned bits) {
    const __m512 t = (levels + 0.5f) * (1 / (float)(1 << bits)) - 1;
    return t * (PK_LEVELS[bits].linear + PK_LEVELS[bits].cubic * t * t);
}

/* Up to five bits, the levels' values are looked up in registers. The fifth bit chooses the pair.
 */
PK_INLINE void WIDE(add_span)(size_t size, unsigned bits, const uint8_t *planes, float scale,
                              const float *values, float *out, __m512 *sums) {
    const __m512 first = bits == 1 ? (__m512){0, 1, 2, 3, 0, 1, 2, 3, 0, 1, 2, 3, 0, 1, 2, 3}
                         : bits == 2
                             ? (__m512){0, 1, 2, 3, 4, 5, 6, 7, 0, 1, 2, 3, 4, 5, 6, 7}
                             : (__m512){0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    __m512 tables[4];
    for (int i = 0; i < 4; i++) tables[i] = WIDE(level_values)(first + 16 * (float)i, bits);
    uint64_t path = 0;
    for (size_t at = 0; at < size; at += PK_BLOCK, planes += 4 * bits) {
        __m512i levels = {0};
        if (bits) {
            path = path >> 32 | (uint64_t)pk_read32(planes) << 32;
            levels = WIDE(insert_plane)(levels, pk_last_plane(path), 0);
            levels = WIDE(insert_plane)(levels, pk_second_plane(path), 1);
            for (unsigned p = bits == 5 ? 2 : 1; p < bits; p++)
                levels = WIDE(insert_plane)(levels, pk_read32(planes + 4 * p), (int)(bits + 1 - p));
        }
        for (int i = 0; i < 2; i++, levels = _mm512_srli_epi32(levels, 16)) {
            __m512 sum = _mm512_loadu_ps(values + at + 16 * i), found;
            if (bits > 5)
                found = WIDE(level_values)(
                    _mm512_cvtepi32_ps(levels & _mm512_set1_epi32((2 << bits) - 1)), bits);
            else if (bits > 3) found = _mm512_permutex2var_ps(tables[0], levels, tables[1]);
            else found = _mm512_permutexvar_ps(levels, tables[0]);
            if (bits == 5)
                found = _mm512_mask_mov_ps(found, (__mmask16)pk_read16(planes + 4 + 2 * i),
                                           _mm512_permutex2var_ps(tables[2], levels, tables[3]));
            if (bits) sum = _mm512_fmadd_ps(found, _mm512_set1_ps(scale), sum);
            if (sums) sums[i] = _mm512_fmadd_ps(sum, sum, sums[i]);
            else _mm512_storeu_ps(out + at + 16 * i, sum);
        }
    }
}

typedef struct {
    __m512 lanes[2];
} WIDE(sums);

PK_INLINE void WIDE(add_totals)(const WIDE(sums) *sums, size_t count, float *out) {
    __m512 joined[PK_TOGETHER];
    for (size_t i = 0; i < PK_TOGETHER; i++) joined[i] = sums[i].lanes[0] + sums[i].lanes[1];
    const __mmask8 used = (__mmask8)((1u << count) - 1);
    _mm256_mask_storeu_ps(out, used, _mm256_maskz_loadu_ps(used, out) + WIDE(eight_sums)(joined));
}

#define OWN WIDE
#include "decoding.h"
#include "selection.h"
#undef OWN
