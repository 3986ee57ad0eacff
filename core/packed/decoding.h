/* The loops that decode records. loops.h and loops_avx512.h each include them, with OWN naming
   their own add_coarse, add_span, sums and add_totals. They go span by span through several rows,
   so that what a span needs is set up once, and no row waits for the one before. */

typedef float OWN(head)[PK_MAX_HEAD];

/* add_span for one span of each row. `heads`, if given, stand for the rows' values. */
PK_INLINE void OWN(add_spans)(const pk_span *span, unsigned bits, size_t step_at, size_t planes_at,
                              const pk_row *rows, size_t count, const float *factors,
                              const OWN(head) *heads, float *out, OWN(sums) *sums) {
    const size_t start = span->start, size = span->size;
    for (size_t i = 0; i < count; i++) {
        const uint8_t *fine = rows[i].fine;
        const float scale = bits ? factors[i] * pk_scale(fine[PK_EXPONENT_AT], fine[step_at]) : 0;
        const float *values = (heads ? heads[i] : rows[i].values) + start;
        if (!sums) {
            OWN(add_span)(size, bits, fine + planes_at, scale, values, out + start, NULL);
        } else {
            OWN(sums) own = sums[i];
            OWN(add_span)(size, bits, fine + planes_at, scale, values, NULL, own.lanes);
            sums[i] = own;
        }
    }
}

/* The same for each span of a part. Without `heads`, the head is passed over. */
PK_INLINE void OWN(add_fine)(const pk_code *code, const pk_part *part, const pk_row *rows,
                             size_t count, const float *factors, const OWN(head) *heads, float *out,
                             OWN(sums) *sums) {
    size_t step_at = part->scales_at, planes_at = part->planes_at;
    for (const pk_span *span = code->spans + part->first; span < code->spans + part->last; span++) {
        const int in_head = span->start < code->head;
#define PK_ADD(bits)                                                                               \
    OWN(add_spans)(span, bits, step_at, planes_at, rows, count, factors, in_head ? heads : NULL,   \
                   out, sums)
        if (heads || !in_head) switch (span->bits) {
            case 0: PK_ADD(0); break;
            case 1: PK_ADD(1); break;
            case 2: PK_ADD(2); break;
            case 3: PK_ADD(3); break;
            case 4: PK_ADD(4); break;
            case 5: PK_ADD(5); break;
            default: PK_ADD(span->bits);
        }
#undef PK_ADD
        step_at += span->bits > 0, planes_at += span->bits * span->size / 8;
    }
}

PK_LOOP void OWN(add_decoded)(const pk_code *code, const pk_part *part, const uint8_t *coarse,
                              const uint8_t *fine, float sign, const float *values, float *out) {
    const float factor = sign * pk_gain(fine);
    const pk_row row = {coarse, fine, values};
    if (coarse) OWN(add_coarse)(code, code->head, coarse, factor, values, out);
    OWN(add_fine)(code, part, &row, 1, &factor, coarse ? (const OWN(head) *)out : NULL, out, NULL);
}

PK_LOOP void OWN(add_distances)(const pk_code *code, const pk_part *part, const pk_row *rows,
                                size_t count, float *out) {
    OWN(head) heads[PK_TOGETHER] __attribute__((aligned(64)));
    OWN(sums) sums[PK_TOGETHER];
    float factors[PK_TOGETHER];
#pragma GCC unroll 8
    for (size_t i = 0; i < PK_TOGETHER; i++) sums[i] = (OWN(sums)){{{0}}};
    for (size_t i = 0; i < count; i++) factors[i] = -pk_gain(rows[i].fine);
    for (size_t i = 0; !part->first && i < count; i++) {
        const pk_row row = rows[i];
        if (code->head == PK_GROUP)
            OWN(add_coarse)(code, PK_GROUP, row.coarse, factors[i], row.values, heads[i]);
        else OWN(add_coarse)(code, code->head, row.coarse, factors[i], row.values, heads[i]);
    }
    OWN(add_fine)(code, part, rows, count, factors, heads, NULL, sums);
    OWN(add_totals)(sums, count, out);
}
