/* The loops that decode a record. loops.h and loops_avx512.h each include them, with OWN naming
   their own add_coarse, add_span, lanes and total. */

/* add_span for each span of a part. `head` stands for the values within the head; without it, the
   head is passed over. */
PK_INLINE void OWN(add_fine)(const pk_code *code, const pk_part *part, const uint8_t *fine,
                             float factor, const float *head, const float *values, float *out,
                             OWN(lanes) *sums) {
    const uint8_t *steps = fine + part->scales_at, *planes = fine + part->planes_at;
    for (const pk_span *span = code->spans + part->first; span < code->spans + part->last; span++) {
        const float *from = span->start < code->head ? head : values;
        const float scale = span->bits ? factor * pk_scale(fine[PK_EXPONENT_AT], *steps++) : 0;
#define PK_ADD(bits)                                                                               \
    OWN(add_span)(span->size, bits, planes, scale, from + span->start,                             \
                  sums ? NULL : out + span->start, sums)
        if (from) switch (span->bits) {
            case 0: PK_ADD(0); break;
            case 1: PK_ADD(1); break;
            case 2: PK_ADD(2); break;
            case 3: PK_ADD(3); break;
            case 4: PK_ADD(4); break;
            case 5: PK_ADD(5); break;
            default: PK_ADD(span->bits);
        }
#undef PK_ADD
        planes += span->bits * span->size / 8;
    }
}

PK_LOOP void OWN(add_decoded)(const pk_code *code, const pk_part *part, const uint8_t *coarse,
                              const uint8_t *fine, float sign, const float *values, float *out) {
    const float factor = sign * pk_gain(fine);
    if (coarse) OWN(add_coarse)(code, coarse, factor, values, out);
    OWN(add_fine)(code, part, fine, factor, coarse ? out : NULL, values, out, NULL);
}

PK_LOOP float OWN(distance)(const pk_code *code, const pk_part *part, const uint8_t *coarse,
                            const uint8_t *fine, const float *query) {
    float head[PK_MAX_HEAD] __attribute__((aligned(64)));
    OWN(lanes) sums[4] = {{0}};
    if (!part->first) OWN(add_coarse)(code, coarse, -pk_gain(fine), query, head);
    OWN(add_fine)(code, part, fine, -pk_gain(fine), head, query, NULL, sums);
    return OWN(total)(sums);
}
