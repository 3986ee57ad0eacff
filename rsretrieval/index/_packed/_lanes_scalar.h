/* The operations that each processor spells in its own way, in plain C. They define the results:
   _lanes_avx2.h and _lanes_neon.h give the same bits. */

/* Byte `which` of each of eight fours, times PK_RAISED. */
PK_INLINE pk_floats PK(from_fourths)(const int8_t *at, int which) {
    pk_floats lanes;
    for (int i = 0; i < 8; i++) lanes[i] = at[4 * i + which] * PK_RAISED;
    return lanes;
}

PK_INLINE pk_floats PK(from_unsigned)(const uint8_t *at) {
    pk_floats lanes;
    for (int i = 0; i < 8; i++) lanes[i] = at[i];
    return lanes;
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

/* Byte i of `out` gets bit i of each plane, the first plane's as the most significant. */
PK_INLINE void PK(join_planes)(const uint8_t *upper, size_t count, uint32_t second, uint32_t last,
                               uint8_t *out) {
    for (int i = 0; i < PK_BLOCK; i++) {
        uint32_t value = 0;
        for (size_t p = 0; p < count; p++) value = 2 * value + (pk_read32(upper + 4 * p) >> i & 1);
        out[i] = (uint8_t)(4 * value + 2 * (second >> i & 1) + (last >> i & 1));
    }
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
