/* f_L - f_K along each edge, without NumPy's temporaries. */
#include <stdint.h>

void differences(int64_t count, const int32_t *tails, const int32_t *heads, const double *values,
                 double *restrict result) {
  for (int64_t e = 0; e < count; e++) result[e] = values[heads[e]] - values[tails[e]];
}
