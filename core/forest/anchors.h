/* Phase 1 of Binary Anchor Optimization (Algorithm 1 of the paper): the search for an anchor pair.
 */
#ifndef RSR_ANCHORS_H
#define RSR_ANCHORS_H

#include "forest.h"

/* The paper stops when a set of candidates repeats, which a long cycle can put off. */
#define RSR_MAX_ITERATIONS 8

typedef struct {
    uint32_t first, second;
} rsr_pair;

typedef struct {
    const rsr_matrix *vectors;
    rsr_distances kernels;
    const uint32_t *rows; /* the paper's S */
    size_t count;
    float *work; /* room for three vectors */
} rsr_sample;

static inline int rsr_same_pair(rsr_pair a, rsr_pair b) {
    return a.first == b.first && a.second == b.second;
}

static inline float rsr_pair_margin(const rsr_sample *s, rsr_pair pair, uint32_t row) {
    return rsr_margin(s->kernels.project, rsr_row(s->vectors, row), rsr_row(s->vectors, pair.first),
                      rsr_row(s->vectors, pair.second), s->vectors->dimension);
}

/* Puts the virtual anchors in s->work. Returns 0 if the pair does not divide the sample. */
static int rsr_translate(const rsr_sample *s, rsr_pair pair) {
    const size_t d = s->vectors->dimension;
    const float *a = rsr_row(s->vectors, pair.first), *b = rsr_row(s->vectors, pair.second);
    float *sums[2] = {s->work, s->work + d};
    size_t sizes[2] = {0, 0};
    memset(s->work, 0, 2 * d * sizeof(float));
    for (size_t i = 0; i < s->count; i++) {
        int side = rsr_pair_margin(s, pair, s->rows[i]) > 0;
        const float *restrict x = rsr_row(s->vectors, s->rows[i]);
        float *restrict sum = sums[side];
        for (size_t j = 0; j < d; j++) sum[j] += x[j] - a[j];
        sizes[side]++;
    }
    if (!sizes[0] || !sizes[1]) return 0;
    const int large = sizes[0] > sizes[1] ? 0 : 1, small = 1 - large;
    const float ratio = (float)sizes[small] / (float)sizes[large], alpha = expf(-2 * ratio * ratio);
    const float towards = alpha / (float)sizes[large], away = alpha / (float)sizes[small];
    float *shift = s->work + 2 * d;
    for (size_t j = 0; j < d; j++) shift[j] = towards * sums[large][j] - away * sums[small][j];
    for (size_t j = 0; j < d; j++) s->work[j] = a[j] + shift[j];
    for (size_t j = 0; j < d; j++) s->work[d + j] = b[j] + shift[j];
    return 1;
}

/* One iteration for one candidate. A pair that would leave a side empty stays as it is. */
static rsr_pair rsr_improve(const rsr_sample *s, rsr_pair pair) {
    const size_t d = s->vectors->dimension;
    float least[2] = {INFINITY, INFINITY};
    uint32_t nearest[2] = {0, 0};
    if (!rsr_translate(s, pair)) return pair;
    for (size_t i = 0; i < s->count; i++) {
        const float *x = rsr_row(s->vectors, s->rows[i]);
        float distance[2];
        /* A row farther than both sides' best so far cannot become an anchor. */
        const float bound = least[0] > least[1] ? least[0] : least[1];
        distance[0] = s->kernels.squared(x, s->work, d, bound);
        distance[1] = s->kernels.squared(x, s->work + d, d, bound);
        int side = distance[1] < distance[0];
        if (distance[side] < least[side]) least[side] = distance[side], nearest[side] = s->rows[i];
    }
    return isinf(least[0]) || isinf(least[1]) ? pair : (rsr_pair){nearest[0], nearest[1]};
}

static int rsr_contains_all(const rsr_pair *set, const rsr_pair *pairs, size_t count) {
    for (size_t i = 0; i < count; i++) {
        size_t j = 0;
        while (j < count && !rsr_same_pair(set[j], pairs[i])) j++;
        if (j == count) return 0;
    }
    return 1;
}

/* Of the pairs with the least imbalance J1, the one with the greatest summed margin J2. */
static rsr_pair rsr_best_pair(const rsr_sample *s, const rsr_pair *pairs, size_t count) {
    rsr_pair best = pairs[0];
    long least_j1 = (long)s->count + 1;
    double greatest_j2 = 0;
    for (size_t c = 0; c < count; c++) {
        long balance = 0;
        double j2 = 0;
        for (size_t i = 0; i < s->count; i++) {
            float margin = rsr_pair_margin(s, pairs[c], s->rows[i]);
            balance += margin > 0 ? 1 : -1;
            j2 += fabsf(margin);
        }
        long j1 = labs(balance);
        if (j1 < least_j1 || (j1 == least_j1 && j2 > greatest_j2))
            best = pairs[c], least_j1 = j1, greatest_j2 = j2;
    }
    return best;
}

/* `history` starts with the `count` candidates, and has room for RSR_MAX_ITERATIONS more sets. */
static rsr_pair rsr_optimise(const rsr_sample *s, rsr_pair *history, size_t count) {
    rsr_pair *now = history;
    for (int iteration = 0, repeated = 0; iteration < RSR_MAX_ITERATIONS && !repeated;
         iteration++) {
        rsr_pair *next = now + count;
        for (size_t c = 0; c < count; c++) {
            int settled = iteration && rsr_same_pair(now[c], (now - count)[c]);
            next[c] = settled ? now[c] : rsr_improve(s, now[c]);
        }
        for (const rsr_pair *old = history; old < next; old += count)
            repeated |= rsr_contains_all(old, next, count) && rsr_contains_all(next, old, count);
        now = next;
    }
    return rsr_best_pair(s, now, count);
}

#endif
