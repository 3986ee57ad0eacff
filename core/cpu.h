/* Chooses the SIMD kernel at run time, so that one build runs on every processor of its family. */
#ifndef RSR_CPU_H
#define RSR_CPU_H

#include <stdlib.h>
#include <string.h>

#if defined(__BYTE_ORDER__) && __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "Index files are little-endian and are mapped as they are."
#endif

#if defined(__x86_64__)
#include <cpuid.h>
#include <immintrin.h>
#define RSR_HAS_AVX2 1
#define RSR_AVX2_TARGET __attribute__((target("avx2,fma")))
#elif defined(__aarch64__)
#include <arm_neon.h>
#define RSR_HAS_NEON 1
#if defined(__linux__)
#include <sys/auxv.h>
#endif
#endif

/* Each family's kernels are in rising order: a processor that runs one runs those before it. */
#if defined(RSR_HAS_AVX2)
enum { RSR_SCALAR, RSR_AVX2, RSR_AVX512 };
#elif defined(RSR_HAS_NEON)
enum { RSR_SCALAR, RSR_NEON, RSR_DOTPROD };
#else
enum { RSR_SCALAR };
#endif

static inline const char *rsr_kernel_name(int kernel) {
#if defined(RSR_HAS_AVX2)
    return kernel == RSR_AVX512 ? "avx512" : kernel == RSR_AVX2 ? "avx2" : "scalar";
#else
    return kernel == 2 ? "dotprod" : kernel == 1 ? "neon" : "scalar";
#endif
}

/* A virtual machine answers slowly, so ask once for each index and not for each search. */
static inline int rsr_best_kernel(void) {
#if defined(RSR_HAS_AVX2)
    const unsigned basic = bit_FMA | bit_F16C | bit_OSXSAVE | bit_POPCNT;
    const unsigned wide = bit_AVX512F | bit_AVX512DQ | bit_AVX512BW | bit_AVX512VL;
    unsigned a, b, c, d, saved;
    __cpuid(1, a, b, c, d);
    if ((c & basic) != basic) return RSR_SCALAR;
    __asm__("xgetbv" : "=a"(saved), "=d"(d) : "c"(0)); /* the registers that the system keeps */
    __cpuid_count(7, 0, a, b, c, d);
    if ((saved & 0x06) != 0x06 || !(b & bit_AVX2) || !(b & bit_BMI)) return RSR_SCALAR;
    return (saved & 0xe0) == 0xe0 && (b & wide) == wide && c & bit_AVX512VNNI ? RSR_AVX512
                                                                              : RSR_AVX2;
#elif defined(__ARM_FEATURE_DOTPROD)
    return RSR_DOTPROD;
#elif defined(RSR_HAS_NEON) && defined(HWCAP_ASIMDDP)
    return getauxval(AT_HWCAP) & HWCAP_ASIMDDP ? RSR_DOTPROD : RSR_NEON;
#elif defined(RSR_HAS_NEON)
    return RSR_NEON;
#else
    return RSR_SCALAR;
#endif
}

/* The kernel that RSR_KERNEL names, or else the best; -1 if this processor cannot run it.
   This reads the environment, which no other thread may be changing. */
static inline int rsr_kernel(void) {
    const char *wanted = getenv("RSR_KERNEL");
    int kernel = rsr_best_kernel();
    while (wanted && *wanted && kernel >= 0 && strcmp(wanted, rsr_kernel_name(kernel))) kernel--;
    return kernel;
}

#endif
