/* Carries vectors between the caller's numbers and the float32 space in which rows are stored. */
#ifndef RSR_SPACE_H
#define RSR_SPACE_H

#include <stddef.h>

#define RSR_MAX_EXPONENT 1000

typedef struct {
    size_t dimension;
    int cosine;   /* vectors are stored at unit length */
    int exponent; /* stored values are the caller's times 2^exponent, which is exact */
    int kernel;
    /* The learned map, if `offset` is not NULL. It subtracts the offset, and then stretches the
       vector along each of `rank` orthonormal axes by that axis's gain. */
    size_t rank;
    const float *offset, *axes, *gains;
} rsr_space;

/* `values` are doubles if `wide`, else floats. `spare` is room for one more vector. Returns 0 if
   a value is not finite, or so large that a squared distance could overflow. */
int rsr_to_stored(const rsr_space *space, const void *values, int wide, float *stored,
                  float *spare);

/* Undoes the learned map in place, but not the exponent, which may be beyond float32. */
void rsr_undo_map(const rsr_space *space, float *vector, float *spare);

#endif
