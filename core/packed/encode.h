/* The encoder, compiled for each processor like loops.h. It takes eight rows, one in each lane.

   The fine code is trellis-coded quantisation (Marcellin and Fischer, 1990) with Ungerboeck's
   eight-state code. There are twice as many levels as the bits could name, in four interleaved
   subsets, and a path through the trellis says which subset each dimension draws from. */

PK_INLINE pk_floats PK(clamp)(pk_floats v, float least, float most) {
    v = PK(choose)(v > least, v, PK(all)(least));
    return PK(choose)(v < most, v, PK(all)(most));
}

/* `recent` holds the path's last four bits, the newest lowest. */
PK_INLINE int PK(subset)(int recent) {
    return 2 * ((recent ^ recent >> 1 ^ recent >> 3) & 1) + (recent >> 2 & 1);
}

/* For each subset, which of its levels is nearest (a byte each, returned), and its squared error.
 */
PK_INLINE pk_ints PK(nearest_levels)(pk_floats value, int bits, pk_levels levels,
                                     pk_floats *errors) {
    const float half = (float)(1 << bits), reach = levels.linear + levels.cubic;
    const pk_floats within = PK(clamp)(value, -reach, reach);
    pk_floats t = PK(clamp)(within * (1 / levels.linear), -1, 1);
    for (int i = 0; i < 3; i++) /* Newton's method */
        t = (within + 2 * levels.cubic * t * t * t) / (levels.linear + 3 * levels.cubic * t * t);
    pk_ints choices = {0};
    for (int subset = 0; subset < 4; subset++) {
        const float offset = half - 0.5f - (float)subset;
        const pk_floats rounded = PK(clamp)((t * half + offset) / 4, 0, half / 2 - 1) + PK_ROUNDER;
        const pk_floats level = (4 * (rounded - PK_ROUNDER) - offset) * (1 / half);
        const pk_floats gap = value - level * (levels.linear + levels.cubic * level * level);
        errors[subset] = gap * gap;
        choices |= ((pk_ints)rounded & 63) << 8 * subset;
    }
    return choices;
}

/* Viterbi's algorithm. `values` holds a span of each row, scaled to unit variance. */
PK_LOOP void PK(encode_span)(const pk_floats *values, size_t size, int bits, pk_levels levels,
                             uint8_t *const *planes, size_t rows) {
    pk_ints choices[PK_GROUP], turns[PK_GROUP];
    pk_floats costs[8] = {{0}};
    for (int state = 1; state < 8; state++) costs[state] += INFINITY;
    for (size_t i = 0; i < size; i++) {
        pk_floats errors[4], next[8];
        pk_ints turned = {0};
        choices[i] = PK(nearest_levels)(values[i], bits, levels, errors);
        for (int state = 0; state < 8; state++) {
            const pk_floats low = costs[state >> 1] + errors[PK(subset)(state)];
            const pk_floats high = costs[state >> 1 | 4] + errors[PK(subset)(state | 8)];
            next[state] = PK(choose)(high < low, high, low);
            turned |= (high < low) & (1 << state);
        }
        turns[i] = turned;
        for (int state = 0; state < 8; state++) costs[state] = next[state];
    }
    pk_ints state = {0};
    for (int other = 1; other < 8; other++) {
        const pk_ints better = costs[other] < costs[0];
        state = (better & other) | (~better & state);
        costs[0] = PK(choose)(better, costs[other], costs[0]);
    }
    for (size_t block = size / PK_BLOCK; block--;) {
        pk_words words[PK_MAX_BITS] = {{0}};
        for (size_t i = (block + 1) * PK_BLOCK; i-- > block * PK_BLOCK;) {
            const pk_ints recent = state | (turns[i] >> state & 1) << 3;
            const pk_ints subset =
                ((recent ^ recent >> 1 ^ recent >> 3) & 1) * 2 + (recent >> 2 & 1);
            const pk_ints choice = choices[i] >> 8 * subset;
            words[0] = words[0] << 1 | (pk_words)(state & 1);
            for (int p = 1; p < bits; p++)
                words[p] = words[p] << 1 | (pk_words)(choice >> (bits - 1 - p) & 1);
            state = recent >> 1;
        }
        for (size_t row = 0; row < rows; row++)
            for (int p = 0; p < bits; p++) {
                const uint32_t word = words[p][row];
                memcpy(planes[row] + 4 * (block * bits + p), &word, 4);
            }
    }
}

PK_INLINE void PK(encode_coarse)(const pk_code *code, const float *residual, uint8_t *coarse) {
    const size_t head = code->head;
    const float norm = PK(dot)(residual, residual, head);
    const float step = PK_COARSE_STEP * sqrtf(norm / PK(dot)(code->weights, code->weights, head));
    float decoded[PK_MAX_HEAD];
    memset(coarse, 0, head / 4);
    for (size_t at = 0; at < head; at += PK_BLOCK) {
        const float weight = code->weights[at], edge = step * weight;
        uint8_t *bytes = coarse + at / PK_GROUP * 32;
        for (size_t i = 0; i < PK_BLOCK; i++) {
            const float value = residual[at + i];
            const int level = (value > -edge) + (value > 0) + (value > edge);
            bytes[i] |= (uint8_t)(level << (at % PK_GROUP / 16));
            decoded[at + i] = ((float)level - 1.5f) * weight;
        }
    }
    const float overlap = PK(dot)(residual, decoded, head);
    pk_write_bf16(coarse + head / 4, overlap > 0 ? norm / overlap : 0);
    pk_write_bf16(coarse + head / 4 + 2, norm);
}

/* The root mean square, raised where it would leave a large value far outside the levels. */
PK_INLINE float PK(span_scale)(const pk_span *span, const float *values) {
    uint32_t largest = 0;
    for (size_t i = 0; i < span->size; i++) {
        const uint32_t bits = pk_bits(values[i]) & 0x7fffffff;
        largest = bits > largest ? bits : largest;
    }
    const float reach = PK_LEVELS[span->bits].linear + PK_LEVELS[span->bits].cubic;
    const float allowed = reach * (1 + 2 / (float)(1 << span->bits)); /* two steps further */
    const float spread = sqrtf(PK(dot)(values, values, span->size) / (float)span->size);
    return pk_float(largest) > allowed * spread ? pk_float(largest) / allowed : spread;
}

PK_INLINE void PK(write_scales)(const pk_code *code, const float *rest, uint8_t *fine) {
    uint32_t exponent = 0;
    for (int pass = 0; pass < 2; pass++) { /* find the largest, then write each against it */
        uint8_t *steps = fine + PK_SCALES_AT;
        for (const pk_span *span = code->spans; span < code->spans + code->span_count; span++) {
            if (!span->bits) continue;
            const uint32_t bits = pk_bits(PK(span_scale)(span, rest + span->start));
            if (bits >> 23 >= exponent && bits) exponent = (bits >> 23) + 1;
            const uint32_t below = ((exponent << 23) - bits + (1 << 19)) >> 20;
            *steps++ = (uint8_t)(below < 255 ? below : 255);
        }
    }
    fine[PK_EXPONENT_AT] = (uint8_t)exponent;
}

/* Stretches the decoded row until its error is at a right angle to the row, as RaBitQ does. The
   error in a distance then shrinks with the distance itself. */
PK_INLINE void PK(write_factors)(const pk_code *code, const float *residual, const uint8_t *coarse,
                                 uint8_t *fine, float *decoded) {
    pk_write16(fine + PK_GAIN_AT, PK_UNIT_GAIN);
    memset(decoded, 0, code->width * sizeof *decoded);
    PK(add_decoded)(code, &code->whole, coarse, fine, 1, decoded, decoded);
    const float overlap = PK(dot)(residual, decoded, code->width);
    const float gain = PK(dot)(residual, residual, code->width) / overlap;
    if (gain > 0 && gain < 3.99f) pk_write16(fine + PK_GAIN_AT, (uint32_t)(gain * PK_UNIT_GAIN));
    float error = 0;
    PK(add_distances)(code, &code->whole, &(pk_row){coarse, fine, residual}, 1, &error);
    pk_write_error(fine, error);
}

/* Encodes up to eight rows. `rest` is room for as many. */
PK_LOOP void PK(encode)(const pk_code *code, const float *residuals, size_t rows, uint8_t *coarse,
                        uint8_t *fine, float *rest) {
    const size_t width = code->width;
    uint8_t *planes[8];
    memcpy(rest, residuals, rows * width * sizeof(float));
    for (size_t row = 0; row < rows; row++) {
        PK(encode_coarse)(code, residuals + row * width, coarse + row * code->coarse_size);
        PK(add_coarse)(code, code->head, coarse + row * code->coarse_size, -1, rest + row * width,
                       rest + row * width);
        PK(write_scales)(code, rest + row * width, fine + row * code->fine_size);
        planes[row] = fine + row * code->fine_size + code->planes_at;
    }
    size_t steps_at = PK_SCALES_AT;
    for (const pk_span *span = code->spans; span < code->spans + code->span_count; span++) {
        if (!span->bits) continue;
        pk_floats values[PK_GROUP] = {{0}};
        for (size_t row = 0; row < rows; row++) {
            const uint8_t *record = fine + row * code->fine_size;
            const float scale = pk_scale(record[PK_EXPONENT_AT], record[steps_at]);
            const float inverse = scale > 0 ? 1 / scale : 0,
                        *from = rest + row * width + span->start;
            for (size_t i = 0; i < span->size; i++) values[i][row] = from[i] * inverse;
        }
        PK(encode_span)(values, span->size, (int)span->bits, PK_LEVELS[span->bits], planes, rows);
        for (size_t row = 0; row < rows; row++) planes[row] += span->bits * span->size / 8;
        steps_at++;
    }
    for (size_t row = 0; row < rows; row++)
        PK(write_factors)(code, residuals + row * width, coarse + row * code->coarse_size,
                          fine + row * code->fine_size, rest);
}
