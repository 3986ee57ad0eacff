/* lanes_scalar.h for NEON. */

PK_INLINE pk_floats PK(from_fourths)(const int8_t *at, int which) {
    pk_neon_pair pair;
    for (int i = 0; i < 2; i++) {
        const int32x4_t fours = vreinterpretq_s32_s8(vld1q_s8(at + 16 * i));
        const int32x4_t raised = vshlq_s32(fours, vdupq_n_s32(24 - 8 * which));
        pair.half[i] = vcvtq_f32_s32(vandq_s32(raised, vdupq_n_s32(~0xffffff)));
    }
    return pair.whole;
}

PK_INLINE pk_floats PK(from_byte)(pk_ints fours, int which) {
    return __builtin_convertvector(fours >> 8 * which & 255, pk_floats);
}

PK_INLINE pk_ints PK(from_unsigned)(const uint8_t *at) {
    const uint16x8_t shorts = vmovl_u8(vld1_u8(at));
    const pk_neon_pair pair = {.half = {vreinterpretq_f32_u32(vmovl_u16(vget_low_u16(shorts))),
                                        vreinterpretq_f32_u32(vmovl_high_u16(shorts))}};
    return (pk_ints)pair.whole;
}

PK_INLINE void PK(to_bytes)(const pk_ints *lanes, int8_t *out) {
    for (int i = 0; i < 4; i++) {
        const pk_neon_pair pair = {.whole = (pk_floats)lanes[i]};
        const int16x8_t shorts =
            vuzp1q_s16(vreinterpretq_s16_f32(pair.half[0]), vreinterpretq_s16_f32(pair.half[1]));
        vst1_s8(out + 8 * i, vmovn_s16(shorts));
    }
}

PK_INLINE pk_floats PK(from_halves)(const pk_half *at) {
    const float16x8_t halves = vreinterpretq_f16_u16(vld1q_u16(at));
    const pk_neon_pair pair = {
        .half = {vcvt_f32_f16(vget_low_f16(halves)), vcvt_high_f32_f16(halves)}};
    return pair.whole;
}

PK_INLINE pk_floats PK(fused)(pk_floats a, pk_floats b, pk_floats c) {
    const pk_neon_pair left = {.whole = a}, right = {.whole = b};
    pk_neon_pair sum = {.whole = c};
    for (int i = 0; i < 2; i++) sum.half[i] = vfmaq_f32(sum.half[i], left.half[i], right.half[i]);
    return sum.whole;
}

PK_INLINE float PK(sum)(pk_floats v) {
    const pk_neon_pair pair = {.whole = v};
    const float32x4_t four = vaddq_f32(pair.half[0], pair.half[1]);
    return vaddv_f32(vadd_f32(vget_low_f32(four), vget_high_f32(four)));
}

PK_INLINE uint32_t PK(bits)(pk_ints lanes) {
    const pk_neon_pair pair = {.whole =
                                   (pk_floats)(lanes & (pk_ints){1, 2, 4, 8, 16, 32, 64, 128})};
    return vaddvq_u32(
        vorrq_u32(vreinterpretq_u32_f32(pair.half[0]), vreinterpretq_u32_f32(pair.half[1])));
}

PK_INLINE float PK(largest)(pk_floats v) {
    const pk_neon_pair pair = {.whole = v};
    return vmaxvq_f32(vmaxq_f32(pair.half[0], pair.half[1]));
}

PK_INLINE pk_floats PK(larger)(pk_floats a, pk_floats b) {
    pk_neon_pair left = {.whole = a};
    const pk_neon_pair right = {.whole = b};
    for (int i = 0; i < 2; i++) left.half[i] = vmaxq_f32(left.half[i], right.half[i]);
    return left.whole;
}

PK_INLINE pk_words PK(paired_squares)(const int16_t *pairs, const int16_t *pair) {
    const int16x8_t point = vreinterpretq_s16_u32(vdupq_n_u32(pk_read32((const uint8_t *)pair)));
    pk_neon_pair sums;
    for (int i = 0; i < 2; i++) {
        const int16x8_t gaps = vsubq_s16(vld1q_s16(pairs + 8 * i), point);
        sums.half[i] = vreinterpretq_f32_s32(vpaddq_s32(
            vmull_s16(vget_low_s16(gaps), vget_low_s16(gaps)), vmull_high_s16(gaps, gaps)));
    }
    return (pk_words)sums.whole;
}

/* Adds the inner product of each four bytes to their lane. */
PK_INLINE int32x4_t PK(add_dots)(int32x4_t sums, int8x16_t a, int8x16_t b) {
#ifdef PK_DOTPROD
    /* As an instruction, since compilers differ in when they declare its intrinsic. GNU's assembler
       takes the extension only from version 8.2 of the architecture. */
    __asm__(".arch armv8.2-a+dotprod\n\tsdot %0.4s, %1.16b, %2.16b" : "+w"(sums) : "w"(a), "w"(b));
    return sums;
#else
    const int16x8_t low = vmull_s8(vget_low_s8(a), vget_low_s8(b));
    return vpadalq_s16(sums, vpaddq_s16(low, vmull_high_s8(a, b)));
#endif
}

PK_INLINE int32x4_t PK(coarse_products)(const uint8_t *record, const int8_t *query, size_t head) {
    int32x4_t sums = vdupq_n_s32(0);
    for (size_t at = 0; at < head / 4; at += 16) {
        uint8x16_t bytes = vld1q_u8(record + at);
        const int8_t *first = query + at / 32 * PK_GROUP + at % 32;
        int16x8_t shorts = vdupq_n_s16(0);
        for (int part = 0; part < 4; part++, bytes = vshrq_n_u8(bytes, 2)) {
            const int8x16_t levels = vreinterpretq_s8_u8(vandq_u8(bytes, vdupq_n_u8(3)));
            const int8x16_t values = vld1q_s8(first + part * PK_BLOCK);
#ifdef PK_DOTPROD
            sums = PK(add_dots)(sums, levels, values);
#else
            shorts = vmlal_s8(shorts, vget_low_s8(levels), vget_low_s8(values));
            shorts = vmlal_high_s8(shorts, levels, values);
#endif
        }
        sums = vpadalq_s16(sums, shorts);
    }
    return sums;
}

PK_INLINE pk_floats PK(coarse_dots)(const uint8_t *records, size_t size, const int8_t *query,
                                    size_t head) {
    pk_neon_pair dots;
    for (int i = 0; i < 2; i++) {
        int32x4_t rows[4];
        for (int j = 0; j < 4; j++)
            rows[j] = PK(coarse_products)(records + (4 * i + j) * size, query, head);
        dots.half[i] =
            vcvtq_f32_s32(vpaddq_s32(vpaddq_s32(rows[0], rows[1]), vpaddq_s32(rows[2], rows[3])));
    }
    return dots.whole;
}

PK_INLINE pk_ints PK(coarse_factors)(const uint8_t *records, size_t size) {
    pk_ints factors;
    for (int i = 0; i < 8; i++) factors[i] = (int32_t)pk_read32(records + (i + 1) * size - 4);
    return factors;
}

/* Each value is split into two signed bytes. An entry is never -128, so two products fit 16 bits.
 */
PK_LOOP void PK(multiply)(const uint8_t *matrix, const int16_t *values, size_t columns, size_t rows,
                          int rough, uint32_t *sums) {
    int8_t digits[2][PK_MAX_MATRIX];
    pk_split_digits(values, columns, digits[0], digits[1]);
    for (size_t row = 0; row < rows; row += PK_BLOCK) {
        int32x4_t totals[2][8] = {{{0}}};
        for (size_t at = 0; at < columns; at += 4, matrix += 4 * PK_BLOCK)
            for (int d = 0; d < 2; d++) {
                if (rough && !d) continue;
                const uint32x4_t four = vdupq_n_u32(pk_read32((const uint8_t *)digits[d] + at));
                for (int i = 0; i < 8; i++) {
                    const uint8x16_t entries = veorq_u8(vld1q_u8(matrix + 16 * i), vdupq_n_u8(128));
                    totals[d][i] = PK(add_dots)(totals[d][i], vreinterpretq_s8_u8(entries),
                                                vreinterpretq_s8_u32(four));
                }
            }
        for (int i = 0; i < 8; i++)
            vst1q_u32(sums + row + 4 * i,
                      vmlaq_n_u32(vreinterpretq_u32_s32(totals[0][i]),
                                  vreinterpretq_u32_s32(totals[1][i]), 256));
    }
}
