/* The kernels for NEON, without and with its dot product. */
#include "kernels.h"

#ifdef RSR_HAS_NEON
typedef union {
    pk_floats whole;
    float32x4_t half[2];
} pk_neon_pair;

#define PK(name) pk_neon_##name
#define PK_TARGET
#include "lanes_neon.h"
#include "loops.h"
#include "encode.h"

const pk_kernels rsr_packed_neon = PK_TABLE(PK);

#undef PK
#define PK(name) pk_dotprod_##name
#define PK_DOTPROD
#include "lanes_neon.h"
#include "loops.h"
#include "encode.h"

const pk_kernels rsr_packed_dotprod = PK_TABLE(PK);
#endif
