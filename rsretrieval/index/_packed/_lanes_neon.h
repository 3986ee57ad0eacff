/* _lanes_scalar.h for NEON. */

typedef union {
    pk_floats whole;
    float32x4_t half[2];
} pk_neon_pair;

PK_INLINE pk_floats PK(from_fourths)(const int8_t *at, int which) {
    pk_neon_pair pair;
    for (int i = 0; i < 2; i++) {
        const int32x4_t fours = vreinterpretq_s32_s8(vld1q_s8(at + 16 * i));
        const int32x4_t raised = vshlq_s32(fours, vdupq_n_s32(24 - 8 * which));
        pair.half[i] = vcvtq_f32_s32(vandq_s32(raised, vdupq_n_s32(~0xffffff)));
    }
    return pair.whole;
}

PK_INLINE pk_floats PK(from_unsigned)(const uint8_t *at) {
    const uint16x8_t shorts = vmovl_u8(vld1_u8(at));
    const pk_neon_pair pair = {.half = {vcvtq_f32_u32(vmovl_u16(vget_low_u16(shorts))),
                                        vcvtq_f32_u32(vmovl_high_u16(shorts))}};
    return pair.whole;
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
    const pk_neon_pair pair = {.whole = (pk_floats)(lanes & (pk_ints){1, 2, 4, 8, 16, 32, 64, 128})};
    return vaddvq_u32(
        vorrq_u32(vreinterpretq_u32_f32(pair.half[0]), vreinterpretq_u32_f32(pair.half[1])));
}

PK_INLINE uint8x16_t PK(shift_in)(uint8x16_t values, uint32_t sixteen) {
    const uint8x16_t bit = vreinterpretq_u8_u64(vdupq_n_u64(0x8040201008040201u));
    const uint8x16_t bytes =
        vcombine_u8(vdup_n_u8((uint8_t)sixteen), vdup_n_u8((uint8_t)(sixteen >> 8)));
    return vsubq_u8(vaddq_u8(values, values), vtstq_u8(bytes, bit));
}

PK_INLINE void PK(join_planes)(const uint8_t *upper, size_t count, uint32_t second, uint32_t last,
                               uint8_t *out) {
    for (int from = 0; from < PK_BLOCK; from += 16) {
        uint8x16_t values = vdupq_n_u8(0);
        for (size_t p = 0; p < count; p++)
            values = PK(shift_in)(values, pk_read32(upper + 4 * p) >> from);
        vst1q_u8(out + from, PK(shift_in)(PK(shift_in)(values, second >> from), last >> from));
    }
}

PK_INLINE pk_floats PK(coarse_dots)(const uint8_t *records, size_t size, const int8_t *query,
                                    size_t head) {
    pk_floats dots;
    for (int row = 0; row < 8; row++) {
        int16x8_t sums = vdupq_n_s16(0); /* at most 512 / 8 * 3 * 127 in a lane */
        for (size_t at = 0; at < head / 4; at += 16) {
            uint8x16_t bytes = vld1q_u8(records + row * size + at);
            const int8_t *first = query + at / 32 * PK_GROUP + at % 32;
            for (int part = 0; part < 4; part++, bytes = vshrq_n_u8(bytes, 2)) {
                const int8x16_t levels = vreinterpretq_s8_u8(vandq_u8(bytes, vdupq_n_u8(3)));
                const int8x16_t values = vld1q_s8(first + part * PK_BLOCK);
                sums = vmlal_s8(sums, vget_low_s8(levels), vget_low_s8(values));
                sums = vmlal_high_s8(sums, levels, values);
            }
        }
        dots[row] = (float)vaddlvq_s16(sums);
    }
    return dots;
}
