/* The kernels in plain C, for any processor. */
#include "kernels.h"

#define PK(name) pk_scalar_##name
#define PK_TARGET
#include "lanes_scalar.h"
#include "loops.h"
#include "encode.h"

const pk_kernels rsr_packed_scalar = PK_TABLE(PK);
