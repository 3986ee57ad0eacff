/* _lanes_scalar.h for AVX2. */

PK_INLINE pk_floats PK(from_fourths)(const int8_t *at, int which) {
    const __m256i fours = _mm256_loadu_si256((const __m256i *)at);
    if (which == 0) return _mm256_cvtepi32_ps(_mm256_slli_epi32(fours, 24));
    if (which == 3) return _mm256_cvtepi32_ps(_mm256_and_si256(fours, _mm256_set1_epi32(~0xffffff)));
    const pk_ints picks = ((pk_ints){0, 4, 8, 12, 0, 4, 8, 12} + which) << 24 | 0x808080;
    return _mm256_cvtepi32_ps(_mm256_shuffle_epi8(fours, (__m256i)picks));
}

PK_INLINE pk_floats PK(from_unsigned)(const uint8_t *at) {
    return _mm256_cvtepi32_ps(_mm256_cvtepu8_epi32(_mm_loadl_epi64((const __m128i *)at)));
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

PK_INLINE __m256i PK(shift_in)(__m256i values, uint32_t plane) {
    const int64_t ones = 0x0101010101010101;
    const __m256i spread = _mm256_setr_epi64x(0, ones, 2 * ones, 3 * ones);
    const __m256i bit = _mm256_set1_epi64x((int64_t)0x8040201008040201u);
    const __m256i bytes = _mm256_shuffle_epi8(_mm256_set1_epi32((int32_t)plane), spread);
    const __m256i set = _mm256_cmpeq_epi8(_mm256_and_si256(bytes, bit), bit);
    return _mm256_sub_epi8(_mm256_add_epi8(values, values), set);
}

PK_INLINE void PK(join_planes)(const uint8_t *upper, size_t count, uint32_t second, uint32_t last,
                               uint8_t *out) {
    __m256i values = _mm256_setzero_si256();
    for (size_t p = 0; p < count; p++) values = PK(shift_in)(values, pk_read32(upper + 4 * p));
    _mm256_storeu_si256((__m256i *)out, PK(shift_in)(PK(shift_in)(values, second), last));
}

PK_INLINE __m256i PK(coarse_products)(const uint8_t *record, const int8_t *query, size_t head) {
    __m256i sums = _mm256_setzero_si256(); /* at most 512 / 16 * 3 * 127 in a lane */
    for (size_t at = 0; at < head; at += PK_GROUP) {
        const __m256i bytes = _mm256_loadu_si256((const __m256i *)(record + at / 4));
        for (int part = 0; part < 4; part++) {
            const __m256i levels =
                _mm256_and_si256(_mm256_srli_epi16(bytes, 2 * part), _mm256_set1_epi8(3));
            const __m256i values = _mm256_loadu_si256((const __m256i *)(query + at) + part);
            sums = _mm256_add_epi16(sums, _mm256_maddubs_epi16(levels, values));
        }
    }
    return _mm256_madd_epi16(sums, _mm256_set1_epi16(1));
}

PK_INLINE pk_floats PK(coarse_dots)(const uint8_t *records, size_t size, const int8_t *query,
                                    size_t head) {
    __m256i rows[8];
    for (int row = 0; row < 8; row++)
        rows[row] = PK(coarse_products)(records + row * size, query, head);
    const __m256i low = _mm256_hadd_epi32(_mm256_hadd_epi32(rows[0], rows[1]),
                                          _mm256_hadd_epi32(rows[2], rows[3]));
    const __m256i high = _mm256_hadd_epi32(_mm256_hadd_epi32(rows[4], rows[5]),
                                           _mm256_hadd_epi32(rows[6], rows[7]));
    return _mm256_cvtepi32_ps(_mm256_add_epi32(_mm256_permute2x128_si256(low, high, 0x20),
                                               _mm256_permute2x128_si256(low, high, 0x31)));
}
