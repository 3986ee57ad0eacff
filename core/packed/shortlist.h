/* Turns the estimates of a scan into a shortlist. It lists the candidates of one leaf together,
   each as its estimate above its slot.

   Thousands of estimates are sifted at once, and without a branch that depends on them. Judging
   each leaf as it comes would make the scan wait for every mispredicted one. */
#ifndef PK_SHORTLIST_H
#define PK_SHORTLIST_H

#include "progress.h"

#define MOST_WORDS (PK_MOST_ESTIMATES / PK_MARKS)

static void clear_shortlist(pk_search *s) {
    s->count = s->examined = s->estimates->count = 0;
    s->bound = INT32_MAX;
}

/* Keeps a shortlist of the nearest candidates, in their order. */
static void trim(pk_search *s) {
    if (s->count <= s->shortlist) return;
    const pk_key cut = s->index->tree.kernels->cut_keys(s->candidates, s->count, s->shortlist);
    s->count = pk_move_below(s->candidates, s->count, cut);
    if (pk_score(cut) > 0) s->bound = (int32_t)pk_bits(pk_score(cut));
}

/* Marks the estimates that may belong in the shortlist, and returns how many. Only the words
   that have a mark are kept, and `firsts` says where each one's estimates start. */
static size_t mark_estimates(const pk_search *s, uint32_t *marks, uint32_t *firsts) {
    int32_t *scores = s->estimates->scores;
    const size_t count = s->estimates->count, words = (count + PK_MARKS - 1) / PK_MARKS;
    for (size_t i = 0; i < PK_MARKS; i++) scores[count + i] = INT32_MAX;
    const size_t wanted = pk_lesser(s->shortlist, count);
    size_t marked = s->index->tree.kernels->mark_lowest(scores, words, wanted, s->bound, marks);
    const uint32_t beyond = marks[words - 1] & ~(UINT32_MAX >> (words * PK_MARKS - count));
    marked -= rsr_count_bits(beyond), marks[words - 1] ^= beyond;
    size_t kept = 0;
    for (size_t word = 0; word < words; word++) {
        marks[kept] = marks[word], firsts[kept] = (uint32_t)(word * PK_MARKS);
        kept += marks[word] != 0;
    }
    marks[kept] = 0;
    return marked;
}

/* Makes candidates of the lowest estimates, and discards the others. */
static void sift(pk_search *s) {
    pk_estimates *estimates = s->estimates;
    if (!estimates->count) return;
    uint32_t marks[MOST_WORDS + 1], firsts[MOST_WORDS];
    size_t left = mark_estimates(s, marks, firsts), word = 0;
    for (uint32_t bits = marks[0]; left;) {
        const size_t end = pk_lesser(s->count + left, pk_candidate_room(s->shortlist));
        for (size_t i = s->count; i < end; i++) {
            const size_t at = firsts[word] + (size_t)__builtin_ctz(bits);
            const float score = pk_float((uint32_t)estimates->scores[at]);
            s->candidates[i] = pk_key_of(score, estimates->slots[at]);
            bits &= bits - 1;
            const uint32_t used_up = !bits;
            bits |= marks[word + 1] & -used_up, word += used_up;
        }
        left -= end - s->count, s->count = end;
        if (left) trim(s);
    }
    estimates->count = 0;
}

#endif
