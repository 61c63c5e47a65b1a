/* The doubles in one of the processor's vectors.
 * GCC accepts wider types, but moves them through memory, ten times slower. */
#ifdef __AVX512F__
enum { LANES = 8 };
#elif defined __AVX__
enum { LANES = 4 };
#else
enum { LANES = 2 };
#endif
