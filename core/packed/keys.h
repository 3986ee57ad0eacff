/* A score and a number in one integer, so that ties break by number and NaN cannot stall a sort. */
#ifndef PK_KEYS_H
#define PK_KEYS_H

#include "code.h"

typedef uint64_t pk_key;

static inline pk_key pk_key_of(float score, uint32_t number) {
    const uint32_t bits = pk_bits(score);
    return (pk_key)(bits ^ ((uint32_t)((int32_t)bits >> 31) | 0x80000000u)) << 32 | number;
}

static inline float pk_score(pk_key key) {
    const uint32_t bits = (uint32_t)(key >> 32);
    return pk_float(bits >> 31 ? bits ^ 0x80000000u : ~bits);
}

static inline uint32_t pk_number(pk_key key) { return (uint32_t)key; }

static inline void pk_swap(pk_key *a, pk_key *b) {
    const pk_key kept = *a;
    *a = *b;
    *b = kept;
}

/* Moves the keys below `cut` to the front, in their order, and returns how many they are. The
   loop has no branch, since half of them would be mispredicted. */
static inline size_t pk_move_below(pk_key *keys, size_t count, pk_key cut) {
    size_t below = 0;
    for (size_t i = 0; i < count; i++) {
        const pk_key key = keys[i];
        keys[i] = keys[below];
        keys[below] = key;
        below += key < cut;
    }
    return below;
}

/* Returns the pivot's place. */
static inline size_t pk_partition(pk_key *keys, size_t count) {
    const uint64_t draw = (keys[count / 2] + count) * 0x9e3779b97f4a7c15u;
    pk_key *a = keys + ((draw >> 32) * count >> 32), *b = keys + count / 2,
           *last = keys + count - 1;
    pk_swap((*a < *b) == (*b < *last) ? b : (*b < *a) == (*a < *last) ? a : last, last);
    const size_t below = pk_move_below(keys, count - 1, *last);
    pk_swap(keys + below, last);
    return below;
}

/* Puts the key of that rank in its place, with the smaller ones before it. Keys are distinct. */
static inline void pk_select(pk_key *keys, size_t count, size_t rank) {
    while (count > 1 && rank < count) {
        const size_t at = pk_partition(keys, count);
        if (at == rank) return;
        if (at > rank) count = at;
        else keys += at + 1, count -= at + 1, rank -= at + 1;
    }
}

static inline void pk_sort(pk_key *keys, size_t count) {
    while (count > 1) {
        const size_t at = pk_partition(keys, count), above = count - at - 1;
        /* Recursing into the smaller side bounds the depth. */
        if (at < above) pk_sort(keys, at), keys += at + 1, count = above;
        else pk_sort(keys + at + 1, above), count = at;
    }
}

#endif
