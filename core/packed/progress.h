/* What the steps of one search hand on to each other. */
#ifndef PK_PROGRESS_H
#define PK_PROGRESS_H

#include "packed.h"

#define PK_CURVE_K 10 /* the hits for which a build measures its settings */

typedef struct {
    const pk_index *index;
    rsr_plan plan;
    size_t shortlist;
    int cold; /* whether to ask for pages ahead of their use */
    const float *query;
    pk_fixed *fixed; /* the query less the mean, if a matrix is to rotate it */
    float *rotated;
    size_t finished; /* of its coordinates; the others wait until the ranking needs them */
    float *relative; /* the rotated query less the centres of the last PK_TOGETHER leaves */
    rsr_nearest nearest;
    void *walk_room;
    pk_estimates *estimates;
    pk_key *candidates; /* there is room for pk_candidate_room() of these, and of the next two */
    pk_key *spare;
    float *sums;
    size_t count, examined;
    int32_t bound; /* the bits of an estimate beyond which no row can enter the shortlist */
} pk_search;

static inline size_t pk_lesser(size_t a, size_t b) { return a < b ? a : b; }
static inline size_t pk_greater(size_t a, size_t b) { return a > b ? a : b; }

static inline size_t pk_candidate_room(size_t shortlist) { return 2 * shortlist + 64; }

/* Finishes the coordinates before `stop`, a multiple of PK_BLOCK. */
static inline void pk_rotate_to(pk_search *s, size_t stop) {
    if (stop <= s->finished) return;
    pk_multiply_rows(s->index->tree.kernels, &s->index->basis, s->fixed, s->finished, stop,
                     s->rotated);
    s->finished = stop;
}

#endif
