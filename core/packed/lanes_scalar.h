/* The operations that each processor spells in its own way, in plain C. They define the results:
   lanes_avx2.h and lanes_neon.h give the same bits. */

/* Byte `which` of each of eight fours, times PK_RAISED. */
PK_INLINE pk_floats PK(from_fourths)(const int8_t *at, int which) {
    pk_floats lanes;
    for (int i = 0; i < 8; i++) lanes[i] = at[4 * i + which] * PK_RAISED;
    return lanes;
}

/* The same byte, unsigned and as it is. */
PK_INLINE pk_floats PK(from_byte)(pk_ints fours, int which) {
    return __builtin_convertvector(fours >> 8 * which & 255, pk_floats);
}

PK_INLINE pk_ints PK(from_unsigned)(const uint8_t *at) {
    pk_ints lanes;
    for (int i = 0; i < 8; i++) lanes[i] = at[i];
    return lanes;
}

/* Four sets of lanes, whose values fit, as 32 bytes. */
PK_INLINE void PK(to_bytes)(const pk_ints *lanes, int8_t *out) {
    for (int i = 0; i < PK_BLOCK; i++) out[i] = (int8_t)lanes[i / 8][i % 8];
}

/* Stored halves are finite. */
PK_INLINE pk_floats PK(from_halves)(const pk_half *at) {
    pk_ints bits;
    for (int i = 0; i < 8; i++) bits[i] = at[i];
    const pk_floats size = (pk_floats)((bits & 0x7fff) << 13) * 0x1p112f;
    return (pk_floats)((pk_ints)size | (bits >> 15) << 31);
}

/* a * b + c, rounded once. A double holds the product exactly, and fmaf would be a hundred times
   slower on a processor without the instruction. */
PK_INLINE pk_floats PK(fused)(pk_floats a, pk_floats b, pk_floats c) {
    for (int i = 0; i < 8; i++) c[i] = (float)((double)a[i] * b[i] + c[i]);
    return c;
}

PK_INLINE float PK(sum)(pk_floats v) {
    return ((v[0] + v[4]) + (v[2] + v[6])) + ((v[1] + v[5]) + (v[3] + v[7]));
}

/* A bit for each lane of a comparison. */
PK_INLINE uint32_t PK(bits)(pk_ints lanes) {
    uint32_t bits = 0;
    for (int i = 0; i < 8; i++) bits |= (uint32_t)lanes[i] & 1u << i;
    return bits;
}

PK_INLINE float PK(largest)(pk_floats v) {
    for (int i = 1; i < 8; i++) v[0] = v[i] > v[0] ? v[i] : v[0];
    return v[0];
}

PK_INLINE pk_floats PK(larger)(pk_floats a, pk_floats b) {
    for (int i = 0; i < 8; i++) a[i] = a[i] > b[i] ? a[i] : b[i];
    return a;
}

/* For eight coarse records, the inner product of their 2-bit levels with the query. */
PK_INLINE pk_floats PK(coarse_dots)(const uint8_t *records, size_t size, const int8_t *query,
                                    size_t head) {
    pk_floats dots;
    for (int row = 0; row < 8; row++) {
        int32_t dot = 0;
        for (size_t at = 0; at < head; at += PK_BLOCK) {
            const uint8_t *bytes = records + row * size + at / PK_GROUP * 32;
            const int shift = at % PK_GROUP / 16;
            for (int i = 0; i < PK_BLOCK; i++) dot += (bytes[i] >> shift & 3) * query[at + i];
        }
        dots[row] = (float)dot;
    }
    return dots;
}

/* Their last words, which hold a gain and a squared norm. */
PK_INLINE pk_ints PK(coarse_factors)(const uint8_t *records, size_t size) {
    pk_ints factors;
    for (int i = 0; i < 8; i++) factors[i] = (int32_t)pk_read32(records + (i + 1) * size - 4);
    return factors;
}

/* The first `rows` rows of a basis' matrix, times the values. The sums wrap around. */
/* The squared distance of each of eight pairs from one pair. */
PK_INLINE pk_words PK(paired_squares)(const int16_t *pairs, const int16_t *pair) {
    pk_words sums = {0};
    for (int i = 0; i < 16; i++) {
        const int16_t gap = (int16_t)(pairs[i] - pair[i % 2]);
        sums[i / 2] += (uint32_t)(gap * gap);
    }
    return sums;
}

/* `rough` promises that all values are multiples of 256, which halves the work of the others. */
PK_LOOP void PK(multiply)(const uint8_t *matrix, const int16_t *values, size_t columns, size_t rows,
                          int rough, uint32_t *sums) {
    (void)rough;
    memset(sums, 0, rows * sizeof *sums);
    for (size_t row = 0; row < rows; row += PK_BLOCK)
        for (size_t at = 0; at < columns; at += 4)
            for (size_t i = row; i < row + PK_BLOCK; i++, matrix += 4)
                sums[i] += (uint32_t)(matrix[0] * values[at] + matrix[1] * values[at + 1] +
                                      matrix[2] * values[at + 2] + matrix[3] * values[at + 3]);
    pk_remove_bias(values, columns, rows, sums);
}
