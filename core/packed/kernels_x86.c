/* The kernels for AVX2, and for AVX-512 with VNNI. */
#include "kernels.h"

#ifdef RSR_HAS_AVX2
#define PK(name) pk_avx2_##name
#define PK_TARGET __attribute__((target("avx2,fma,f16c,bmi")))
#include "lanes_avx2.h"
#include "loops.h"
#include "encode.h"

const pk_kernels rsr_packed_avx2 = PK_TABLE(PK);

#undef PK_TARGET
#define WIDE(name) pk_avx512_##name
#define PK_TARGET                                                                                  \
    __attribute__((                                                                                \
        target("avx2,fma,f16c,bmi,popcnt,avx512f,avx512dq,avx512bw,avx512vl,avx512vnni")))
#include "loops_avx512.h"

const pk_kernels rsr_packed_avx512 = PK_TABLE(WIDE);
#endif
