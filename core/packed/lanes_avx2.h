/* lanes_scalar.h for AVX2. */

PK_INLINE pk_floats PK(from_fourths)(const int8_t *at, int which) {
    const __m256i fours = _mm256_loadu_si256((const __m256i *)at);
    if (which == 0) return _mm256_cvtepi32_ps(_mm256_slli_epi32(fours, 24));
    if (which == 3)
        return _mm256_cvtepi32_ps(_mm256_and_si256(fours, _mm256_set1_epi32(~0xffffff)));
    const pk_ints picks = ((pk_ints){0, 4, 8, 12, 0, 4, 8, 12} + which) << 24 | 0x808080;
    return _mm256_cvtepi32_ps(_mm256_shuffle_epi8(fours, (__m256i)picks));
}

PK_INLINE pk_floats PK(from_byte)(pk_ints fours, int which) {
    const pk_ints picks = ((pk_ints){0, 4, 8, 12, 0, 4, 8, 12} + which) | (int32_t)0x80808000u;
    return _mm256_cvtepi32_ps(_mm256_shuffle_epi8((__m256i)fours, (__m256i)picks));
}

PK_INLINE pk_ints PK(from_unsigned)(const uint8_t *at) {
    return (pk_ints)_mm256_cvtepu8_epi32(_mm_loadl_epi64((const __m128i *)at));
}

PK_INLINE void PK(to_bytes)(const pk_ints *lanes, int8_t *out) {
    const __m256i bytes =
        _mm256_packs_epi16(_mm256_packs_epi32((__m256i)lanes[0], (__m256i)lanes[1]),
                           _mm256_packs_epi32((__m256i)lanes[2], (__m256i)lanes[3]));
    const __m256i order = _mm256_setr_epi32(0, 4, 1, 5, 2, 6, 3, 7);
    _mm256_storeu_si256((__m256i *)out, _mm256_permutevar8x32_epi32(bytes, order));
}

PK_INLINE pk_floats PK(from_halves)(const pk_half *at) {
    return _mm256_cvtph_ps(_mm_loadu_si128((const __m128i *)at));
}

PK_INLINE pk_floats PK(fused)(pk_floats a, pk_floats b, pk_floats c) {
    return _mm256_fmadd_ps(a, b, c);
}

PK_INLINE float PK(sum)(pk_floats v) {
    const __m128 four = _mm_add_ps(_mm256_castps256_ps128(v), _mm256_extractf128_ps(v, 1));
    const __m128 two = _mm_add_ps(four, _mm_movehl_ps(four, four));
    return _mm_cvtss_f32(_mm_add_ss(two, _mm_movehdup_ps(two)));
}

PK_INLINE uint32_t PK(bits)(pk_ints lanes) { return (uint32_t)_mm256_movemask_ps((__m256)lanes); }

PK_INLINE float PK(largest)(pk_floats v) {
    const __m128 four = _mm_max_ps(_mm256_castps256_ps128(v), _mm256_extractf128_ps(v, 1));
    const __m128 two = _mm_max_ps(four, _mm_movehl_ps(four, four));
    return _mm_cvtss_f32(_mm_max_ss(two, _mm_movehdup_ps(two)));
}

PK_INLINE pk_floats PK(larger)(pk_floats a, pk_floats b) { return _mm256_max_ps(a, b); }

PK_INLINE pk_words PK(paired_squares)(const int16_t *pairs, const int16_t *pair) {
    const __m256i gaps =
        _mm256_sub_epi16(_mm256_loadu_si256((const __m256i *)pairs),
                         _mm256_set1_epi32((int32_t)pk_read32((const uint8_t *)pair)));
    return (pk_words)_mm256_madd_epi16(gaps, gaps);
}

/* Sixteen sums of at most head / 16 * 3 * 127. Every other level is left four times too large,
   which saves its shift. */
PK_INLINE __m256i PK(coarse_products)(const uint8_t *record, const int8_t *query, size_t head) {
    __m256i sums = _mm256_setzero_si256();
    for (size_t at = 0; at < head; at += PK_GROUP) {
        const __m256i *values = (const __m256i *)(query + at);
        const __m256i low = _mm256_loadu_si256((const __m256i *)(record + at / 4));
        const __m256i high = _mm256_srli_epi16(low, 4);
        __m256i pairs[2];
        for (int i = 0; i < 2; i++) {
            const __m256i field = _mm256_set1_epi8(i ? 12 : 3);
            pairs[i] = _mm256_add_epi16(_mm256_maddubs_epi16(low & field, values[i]),
                                        _mm256_maddubs_epi16(high & field, values[i + 2]));
        }
        sums = _mm256_add_epi16(sums, _mm256_add_epi16(pairs[0], _mm256_srai_epi16(pairs[1], 2)));
    }
    return sums;
}

/* Halves the sums of two sets of records, and puts them side by side. */
PK_INLINE __m256i PK(fold)(__m256i a, __m256i b, int narrow) {
    const __m256i ones = _mm256_set1_epi16(1);
    a = _mm256_madd_epi16(a, ones), b = _mm256_madd_epi16(b, ones);
    return narrow ? _mm256_packs_epi32(a, b) : _mm256_hadd_epi32(a, b);
}

PK_INLINE pk_floats PK(coarse_dots)(const uint8_t *records, size_t size, const int8_t *query,
                                    size_t head) {
    const int narrow = head == PK_GROUP; /* then the sum of half a record fits in 16 bits */
    __m256i pairs[4], fours[2];
    for (int i = 0; i < 4; i++)
        pairs[i] = PK(fold)(PK(coarse_products)(records + 2 * i * size, query, head),
                            PK(coarse_products)(records + (2 * i + 1) * size, query, head), narrow);
    for (int i = 0; i < 2; i++)
        fours[i] = narrow ? _mm256_madd_epi16(PK(fold)(pairs[2 * i], pairs[2 * i + 1], 1),
                                              _mm256_set1_epi16(1))
                          : _mm256_hadd_epi32(pairs[2 * i], pairs[2 * i + 1]);
    return _mm256_cvtepi32_ps(_mm256_add_epi32(_mm256_permute2x128_si256(fours[0], fours[1], 0x21),
                                               _mm256_blend_epi32(fours[0], fours[1], 0xf0)));
}

PK_INLINE pk_ints PK(coarse_factors)(const uint8_t *records, size_t size) {
    /* Each load brings one record's last word into that record's lane. */
    pk_ints factors = {0};
    const uint8_t *last = records + size - 4;
#define PK_LANE(i)                                                                                 \
    factors = (pk_ints)_mm256_blend_epi32(                                                         \
        (__m256i)factors, _mm256_loadu_si256((const __m256i *)(last + i * (size - 4))), 1 << i)
    PK_LANE(0), PK_LANE(1), PK_LANE(2), PK_LANE(3), PK_LANE(4), PK_LANE(5), PK_LANE(6), PK_LANE(7);
#undef PK_LANE
    return factors;
}

/* The high bytes are at most 64, so the sum of two products fits in 16 bits. */
PK_INLINE void PK(multiply_roughly)(const uint8_t *matrix, const int16_t *values, size_t columns,
                                    size_t rows, uint32_t *sums) {
    int8_t digits[2][PK_MAX_MATRIX];
    pk_split_digits(values, columns, digits[0], digits[1]);
    for (size_t row = 0; row < rows; row += PK_BLOCK) {
        __m256i totals[4] = {{0}};
        for (size_t at = 0; at < columns; at += 4, matrix += 4 * PK_BLOCK) {
            const __m256i four =
                _mm256_set1_epi32((int32_t)pk_read32((const uint8_t *)digits[1] + at));
            for (int i = 0; i < 4; i++) {
                const __m256i pairs =
                    _mm256_maddubs_epi16(_mm256_loadu_si256((const __m256i *)matrix + i), four);
                totals[i] =
                    _mm256_add_epi32(totals[i], _mm256_madd_epi16(pairs, _mm256_set1_epi16(256)));
            }
        }
        for (int i = 0; i < 4; i++) _mm256_storeu_si256((__m256i *)(sums + row) + i, totals[i]);
    }
    pk_remove_bias(values, columns, rows, sums);
}

PK_LOOP void PK(multiply)(const uint8_t *matrix, const int16_t *values, size_t columns, size_t rows,
                          int rough, uint32_t *sums) {
    if (rough) return PK(multiply_roughly)(matrix, values, columns, rows, sums);
    uint32_t pairs[PK_MAX_MATRIX / 2]; /* of each four values: the even ones, then the odd ones */
    for (size_t at = 0; at < columns; at += 16) {
        const __m256i order =
            _mm256_setr_epi8(0, 1, 4, 5, 2, 3, 6, 7, 8, 9, 12, 13, 10, 11, 14, 15, 0, 1, 4, 5, 2, 3,
                             6, 7, 8, 9, 12, 13, 10, 11, 14, 15);
        const __m256i given = _mm256_loadu_si256((const __m256i *)(values + at));
        _mm256_storeu_si256((__m256i *)(pairs + at / 2), _mm256_shuffle_epi8(given, order));
    }
    for (size_t row = 0; row < rows; row += PK_BLOCK) {
        __m256i totals[4] = {{0}};
        for (size_t at = 0; at < columns / 2; at += 2, matrix += 4 * PK_BLOCK) {
            const __m256i even = _mm256_set1_epi32((int32_t)pairs[at]);
            const __m256i odd = _mm256_set1_epi32((int32_t)pairs[at + 1]);
            __builtin_prefetch(matrix + 1024), __builtin_prefetch(matrix + 1088);
            for (int i = 0; i < 4; i++) {
                const __m256i bytes = _mm256_loadu_si256((const __m256i *)matrix + i);
                const __m256i low = _mm256_madd_epi16(bytes & _mm256_set1_epi16(255), even);
                const __m256i high = _mm256_madd_epi16(_mm256_srli_epi16(bytes, 8), odd);
                totals[i] = _mm256_add_epi32(totals[i], _mm256_add_epi32(low, high));
            }
        }
        for (int i = 0; i < 4; i++) _mm256_storeu_si256((__m256i *)(sums + row) + i, totals[i]);
    }
    pk_remove_bias(values, columns, rows, sums);
}
