// What Python asks of the library before it registers any kernel.
#include "exports.h"

#if defined(__x86_64__)
#include <cpuid.h>
#endif

// The checksum of the sources that it was built from, as text that build.py finds in the file.
EXPORT const char* sqmc_sources() { return SOURCES; }

// The instruction sets that this processor and its operating system can run, the widest last.
EXPORT const char* sqmc_instruction_sets() {
#if defined(__x86_64__)
  constexpr unsigned kAvx = bit_OSXSAVE | bit_AVX | bit_FMA;
  constexpr unsigned kAvx512 = bit_AVX512F | bit_AVX512DQ | bit_AVX512BW | bit_AVX512VL;
  constexpr unsigned kSavesAvx = 0x06, kSavesAvx512 = 0xE6;  // registers that the system keeps
  unsigned a, b, c, d, saved;
  if (!__get_cpuid(1, &a, &b, &c, &d) || (c & kAvx) != kAvx) return "baseline";
  __asm__ volatile("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
  if (!__get_cpuid_count(7, 0, &a, &b, &c, &d)) return "baseline";
  if (!(b & bit_AVX2) || (saved & kSavesAvx) != kSavesAvx) return "baseline";
  if ((b & kAvx512) != kAvx512 || (saved & kSavesAvx512) != kSavesAvx512) return "baseline avx2";
  return "baseline avx2 avx512";
#elif defined(__aarch64__)
  return "neon";
#else
  return "baseline";
#endif
}
