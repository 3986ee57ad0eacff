/* Chooses the SIMD kernel at run time, so that one build runs on every processor of its family. */
#ifndef RSR_CPU_H
#define RSR_CPU_H

#include <stdlib.h>
#include <string.h>

#if defined(__BYTE_ORDER__) && __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "Index files are little-endian and are mapped as they are."
#endif

#if defined(__x86_64__)
#include <immintrin.h>
#define RSR_HAS_AVX2 1
#define RSR_AVX2_TARGET __attribute__((target("avx2,fma")))
#elif defined(__aarch64__)
#include <arm_neon.h>
#define RSR_HAS_NEON 1
#endif

enum { RSR_SCALAR, RSR_AVX2, RSR_NEON };

static inline const char *rsr_kernel_name(int kernel) {
    return kernel == RSR_AVX2 ? "avx2" : kernel == RSR_NEON ? "neon" : "scalar";
}

static inline int rsr_best_kernel(void) {
#if defined(RSR_HAS_AVX2)
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") ? RSR_AVX2 : RSR_SCALAR;
#elif defined(RSR_HAS_NEON)
    return RSR_NEON;
#else
    return RSR_SCALAR;
#endif
}

/* The kernel to use. A processor runs only its best kernel and the scalar one; any other value of
   RSR_KERNEL is refused in Python. This reads the environment, so call it with the GIL held. */
static inline int rsr_kernel(void) {
    const char *wanted = getenv("RSR_KERNEL");
    return wanted && strcmp(wanted, "scalar") == 0 ? RSR_SCALAR : rsr_best_kernel();
}

#endif
