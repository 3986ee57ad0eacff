/* An open index of the packed layout, and where its parts lie. docs/packed.md gives the method. */
#ifndef PK_PACKED_H
#define PK_PACKED_H

#include "layout.h"
#include "nearest.h"
#include "rotation.h"
#include "sketches.h"

#define PK_CENTRE_RECORDS 4 /* coarse records that the second half of a centre's head takes */
#define PK_OVERREAD 8       /* blank coarse records after the last leaf */
#define PK_WINDOW 64        /* slots that one locator stands for */

typedef struct {
    size_t effort;    /* rows whose coarse codes are scanned */
    size_t shortlist; /* those of them that go on to be ranked */
} pk_setting;

/* Leaf l has the slots starts[l] to starts[l + 1]. Its centre comes before its records. */
typedef struct {
    pk_basis basis;
    pk_code code;
    pk_tree tree;
    size_t rows;
    float unit;         /* of the halves in which the centres' heads are stored */
    float growth;       /* see pk_choose_leaves; 0 if it is not known */
    /* After each part but the last, the ranking drops the rows that are this many times as far as
       the tenth nearest so far, at the balance. With zeros, it ranks whole rows. */
    float cutoffs[PK_MAX_PARTS - 1];
    pk_setting balance; /* the one that the build found cheapest */
    const uint32_t *starts;
    const uint32_t *positions; /* by slot */
    const uint8_t *locators;   /* each position's window of slots, as packed bits; may be NULL */
    const uint8_t *coarse, *fine; /* fine is NULL if there are originals */
    rsr_matrix originals;
    rsr_distance_fn distance;
    /* The searches that will still ask for their pages ahead, or -1 if the last one was slow but
       read nothing from the disk. Threads share this hint without a lock; a lost update costs
       only time. */
    int cold_searches;
} pk_index;

static inline const uint8_t *pk_coarse_at(const pk_index *index, size_t leaf, size_t slot) {
    return index->coarse + (slot + PK_CENTRE_RECORDS * (leaf + 1)) * index->code.coarse_size;
}

static inline const uint8_t *pk_fine_at(const pk_index *index, size_t leaf, size_t slot) {
    return index->fine + (slot + leaf + 1) * index->code.fine_size;
}

static inline int pk_leaf_is_sound(const pk_index *index, size_t leaf) {
    return index->starts[leaf] < index->starts[leaf + 1] && index->starts[leaf + 1] <= index->rows;
}

static inline int pk_leaf_holds(const pk_index *index, size_t leaf, size_t slot) {
    return index->starts[leaf] <= slot && slot < index->starts[leaf + 1] &&
           index->starts[leaf + 1] <= index->rows;
}

/* Check the answer with pk_leaf_holds. */
static inline size_t pk_leaf_of(const pk_index *index, size_t slot) {
    size_t leaf = 0;
    for (size_t left = index->tree.leaves; left > 1; left -= left / 2)
        leaf += index->starts[leaf + left / 2] <= slot ? left / 2 : 0;
    return leaf;
}

static inline pk_range pk_leaf_range(const pk_index *index, size_t leaf) {
    const uint8_t *first = pk_coarse_at(index, leaf, index->starts[leaf]);
    return (pk_range){first - PK_CENTRE_RECORDS * index->code.coarse_size,
                      pk_coarse_at(index, leaf, index->starts[leaf + 1])};
}

static inline pk_centre pk_centre_of(const pk_index *index, size_t leaf) {
    return (pk_centre){index->tree.summaries + leaf * index->tree.width,
                       (const pk_half *)pk_leaf_range(index, leaf).start, index->unit};
}

static inline const uint8_t *pk_centre_tail(const pk_index *index, size_t leaf) {
    return pk_fine_at(index, leaf, index->starts[leaf]) - index->code.fine_size;
}

/* out = values + sign * the leaf's centre, within a part. */
static inline void pk_add_centre(const pk_index *index, size_t leaf, const pk_part *part,
                                 float sign, const float *values, float *out) {
    const pk_kernels *kernels = index->tree.kernels;
    if (!part->first) {
        const pk_centre centre = pk_centre_of(index, leaf);
        const size_t half = index->tree.width;
        kernels->recentre(values, centre.first, -sign * centre.unit, half, out);
        kernels->recentre(values + half, centre.second, -sign * centre.unit, half, out + half);
    }
    if (part->stop > index->code.head)
        kernels->add_decoded(&index->code, part, NULL, pk_centre_tail(index, leaf), sign, values,
                             out);
}

static inline size_t pk_locator_bits(size_t rows) {
    return rows > PK_WINDOW ? 64 - (size_t)__builtin_clzll((rows - 1) / PK_WINDOW) : 0;
}

/* With room for a read of 32 bits at the last one. */
static inline size_t pk_locator_bytes(size_t rows) {
    return (size_t)((uint64_t)rows * pk_locator_bits(rows) / 8) + 4;
}

/* Turns one of the codes in tree.h into the library's error. */
rsr_status rsr_packed_status(int code, rsr_error *error);

/* The shortlist that keeps the balance at another effort and k. */
size_t rsr_packed_shortlist(pk_setting balance, size_t effort, size_t k);

/* These are the functions of rsr_layout. */
size_t rsr_packed_scratch_size(const void *index, const rsr_plan *plan);
rsr_status rsr_packed_search(void *index, const rsr_plan *plan, const float *query, void *scratch,
                             int64_t *positions, float *distances, rsr_error *error);
rsr_status rsr_packed_locate(const void *index, const uint32_t *positions, size_t count,
                             uint32_t *slots, rsr_error *error);
rsr_status rsr_packed_decode(const void *index, const uint32_t *slots, size_t count, float *rotated,
                             float *spare, rsr_error *error);

/* For a build's measurements: a search without a mask, at a setting of the caller's choice.
   `rotated` spares rotating the query, or is NULL. */
size_t rsr_packed_trial_size(const pk_index *index, size_t k, pk_setting setting);
rsr_status rsr_packed_trial(const pk_index *index, size_t k, pk_setting setting, const float *query,
                            const float *rotated, void *scratch, int64_t *positions,
                            float *distances, rsr_error *error);

#endif
