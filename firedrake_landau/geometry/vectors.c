/* The processor's vectors, and memory that suits them, for clipping.c and voronoi.c. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))

#ifdef __AVX__
#include <immintrin.h>
#endif
enum { CORNERS = 8, PARTS = CORNERS / LANES, ALIGNMENT = 64 };

typedef double Lanes __attribute__((vector_size(8 * LANES)));
typedef int64_t Mask __attribute__((vector_size(8 * LANES)));
typedef union { Lanes part[PARTS]; double at[CORNERS]; } Corners; /* a value at each corner of a polygon */

#define CHOOSE(mask, yes, no) ((Lanes)(((mask) & (Mask)(yes)) | (~(mask) & (Mask)(no))))

#ifdef __AVX512F__

#define FUSED(a, b, c) ((Lanes)_mm512_fmadd_pd((a) - (Lanes){0}, b, c)) /* a b + c, where a may be a number */

INLINE unsigned bits_of(Mask mask) { return _mm512_test_epi64_mask((__m512i)mask, (__m512i)mask); }

INLINE unsigned positive_lanes(Lanes values) { return _mm512_cmp_pd_mask(values, (Lanes){0}, _CMP_GT_OQ); }

INLINE Lanes picked(const Corners *values, const uint8_t *indices) {
  return _mm512_permutexvar_pd(_mm512_cvtepu8_epi64(_mm_loadl_epi64((const __m128i *)indices)), values->part[0]);
}

INLINE Lanes filled(Lanes values, unsigned kept, double otherwise) {
  return _mm512_mask_blend_pd(kept, _mm512_set1_pd(otherwise), values);
}

INLINE Lanes roots(Lanes values) { return _mm512_sqrt_pd(values); }

#else

#define FUSED(a, b, c) ((a) * (b) + (c))

#ifdef __AVX__
INLINE unsigned bits_of(Mask mask) { return _mm256_movemask_pd((Lanes)mask); }
#else
INLINE unsigned bits_of(Mask mask) { return (mask[0] & 1) | (mask[1] & 2); }
#endif

INLINE unsigned positive_lanes(Lanes values) { return bits_of(values > 0); }

INLINE Lanes picked(const Corners *values, const uint8_t *indices) {
  Lanes result;
  for (int lane = 0; lane < LANES; lane++) result[lane] = values->at[indices[lane]];
  return result;
}

INLINE Lanes filled(Lanes values, unsigned kept, double otherwise) {
  Mask bits;
  for (int lane = 0; lane < LANES; lane++) bits[lane] = 1 << lane;
  return CHOOSE((bits & (int64_t)kept) != 0, values, otherwise - (Lanes){0});
}

INLINE Lanes roots(Lanes values) {
  for (int lane = 0; lane < LANES; lane++) values[lane] = sqrt(values[lane]);
  return values;
}

#endif

INLINE double sum_of(Lanes values) {
  double even = 0, odd = 0;
  for (int lane = 0; lane < LANES; lane += 2) even += values[lane], odd += values[lane + 1];
  return even + odd;
}

INLINE double dot(const double *a, const double *b) { return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]; }

INLINE void subtract(const double *a, const double *b, double *result) {
  for (int i = 0; i < 3; i++) result[i] = a[i] - b[i];
}

/* A growing array whose rows are aligned for vectors. */
typedef struct { char *memory, *rows; int64_t count, bytes; } Buffer;

static void grow(Buffer *buffer, int64_t bytes, int *failed) {
  const int64_t offset = buffer->rows - buffer->memory;
  char *memory = realloc(buffer->memory, bytes + ALIGNMENT);
  if (!memory) { *failed = 1; return; }
  buffer->memory = memory;
  buffer->rows = memory + -(uintptr_t)memory % ALIGNMENT;
  if (buffer->rows != memory + offset) memmove(buffer->rows, memory + offset, buffer->bytes);
  buffer->bytes = bytes;
}

/* Room for so many rows, unless `failed` is then set. */
INLINE void *reserve(Buffer *buffer, int64_t count, int64_t size, int *failed) {
  if (count * size > buffer->bytes) grow(buffer, 2 * count * size, failed);
  return buffer->rows;
}

INLINE void append(Buffer *buffer, const void *row, int64_t size, int *failed) {
  reserve(buffer, buffer->count + 1, size, failed);
  if (!*failed) memcpy(buffer->rows + size * buffer->count++, row, size);
}

/* Return the number of rows; given somewhere to put them, also move them there. */
static int64_t take(Buffer *buffer, void *out, int64_t size) {
  int64_t count = buffer->count;
  if (out) {
    if (count) memcpy(out, buffer->rows, count * size);
    buffer->count = 0;
  }
  return count;
}
