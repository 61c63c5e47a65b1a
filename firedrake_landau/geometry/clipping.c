/* The parts of a simplex that are nearer to one site than to its rivals, for voronoi.c.
 *
 * Bisectors often lie exactly on facets. Polygons are therefore clipped in barycentric coordinates,
 * from values at the mesh's vertices that neighbouring cells compute identically. Both sides of a
 * facet then agree on who owns such an interface, and no coordinate has to be perturbed. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#ifdef __AVX512F__
#include <immintrin.h>
enum { LANES = 8 };
#else
enum { LANES = 4 };
#endif
enum { MAX_CORNERS = 96 };

/* The processor's vectors: a point's barycentric coordinates, and one value for each of several sites. */
typedef double Point __attribute__((vector_size(32), aligned(8)));
typedef double Lanes __attribute__((vector_size(8 * LANES), aligned(8)));
typedef int64_t Mask __attribute__((vector_size(8 * LANES), aligned(8)));

typedef struct { double x[3]; int64_t id; } Site;
typedef struct { int count; const double *metric, *vertex[4]; } Simplex;
typedef struct { int count; Point corner[MAX_CORNERS]; } Polygon;
typedef struct { Lanes x[3], id; } Rivals; /* sites, side by side; spare lanes repeat the first */
typedef struct { Lanes at[4], distance; } Excess; /* of one site over such rivals: at each vertex, and |a - b|² */

static inline double dot(const double *a, const double *b) { return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]; }

static inline void subtract(const double *a, const double *b, double *result) {
  for (int i = 0; i < 3; i++) result[i] = a[i] - b[i];
}

#define CHOOSE(mask, yes, no) ((Lanes)(((mask) & (Mask)(yes)) | (~(mask) & (Mask)(no))))
#define INLINE static inline __attribute__((always_inline))

INLINE int blocks_of(int count) { return (count + LANES - 1) / LANES; }

INLINE int in_any_lane(const Mask *mask) {
#ifdef __AVX512F__
  return _mm512_test_epi64_mask((__m512i)*mask, (__m512i)*mask) != 0;
#else
  return ((*mask)[0] | (*mask)[1] | (*mask)[2] | (*mask)[3]) != 0;
#endif
}

INLINE Site site_in(const Rivals *sites, unsigned k) {
  const double *lane = (const double *)&sites[k / LANES] + k % LANES;
  return (Site){{lane[0], lane[LANES], lane[2 * LANES]}, (int64_t)lane[3 * LANES]};
}

INLINE void put(Rivals *sites, unsigned k, const Site *site) {
  double *lane = (double *)&sites[k / LANES] + k % LANES;
  for (int i = 0; i < 3; i++) lane[i * LANES] = site->x[i];
  lane[3 * LANES] = site->id;
}

/* Fill the spare lanes after so many sites. A second copy of a site changes no comparison. */
INLINE void pad(Rivals *sites, int count) {
  Site first = site_in(sites, 0);
  for (int k = count; k % LANES; k++) put(sites, k, &first);
}

/* |v - a|² - |v - b|² at each vertex v. It is exactly antisymmetric in a and b, and zero only if they are the same. */
INLINE void excess(const Simplex *s, const Site *a, const Rivals *b, Excess *result) {
  const Lanes plain[3] = {b->x[0] - a->x[0], b->x[1] - a->x[1], b->x[2] - a->x[2]}, zero = {0};
  Lanes step[3] = {plain[0], plain[1], plain[2]}, order = b->id - (double)a->id;
  for (int i = 0; i < 3; i++) {
    order = CHOOSE(order == 0, plain[i], order); /* Periodic copies of one site are ordered by position. */
    const double *metric = s->metric;
    if (metric) step[i] = metric[3 * i] * plain[0] + metric[3 * i + 1] * plain[1] + metric[3 * i + 2] * plain[2];
  }
  Lanes tie = 1e-40 * (step[0] * step[0] + step[1] * step[1] + step[2] * step[2]);
  tie = CHOOSE(order > 0, -tie, tie);
  result->distance = plain[0] * plain[0] + plain[1] * plain[1] + plain[2] * plain[2];
  for (int v = 0; v < 4; v++) {
    Lanes value = zero;
    for (int i = 0; i < 3 && v < s->count; i++)
      value += step[i] * ((s->vertex[v][i] - a->x[i]) + (s->vertex[v][i] - b->x[i]));
    result->at[v] = CHOOSE(value == 0, tie, value);
  }
}

/* A site's excess over all rivals. Returns whether one of them is the nearer on the whole simplex. */
INLINE int is_beaten(const Simplex *s, const Site *site, const Rivals *rivals, int blocks, Excess *row) {
  Mask beaten = {0};
  for (int b = 0; b < blocks; b++) {
    excess(s, site, &rivals[b], &row[b]);
    const Lanes *at = row[b].at;
    beaten |= (at[0] > 0) & (at[1] > 0) & (at[s->count > 2 ? 2 : 0] > 0) & (at[s->count - 1] > 0);
  }
  return in_any_lane(&beaten);
}

INLINE double *of_rival(Excess *row, unsigned rival, int vertex) {
  return (double *)&row[rival / LANES].at[vertex] + rival % LANES;
}

INLINE void crossing(const Point *p, double at_p, const Point *q, double at_q, Point *result) {
  double scale = 1 / (at_q - at_p);
  *result = at_q * scale * *p - at_p * scale * *q;
}

INLINE double value_at(const Point *corner, const double *values) {
  const double *w = (const double *)corner;
  return (w[0] * values[0] + w[1] * values[1]) + (w[2] * values[2] + w[3] * values[3]);
}

/* Keep the part of a segment or a convex polygon where a rival's excess is not positive, and clear that excess. */
INLINE void clip(const Polygon *p, Excess *row, int rival, Polygon *kept) {
  double values[4];
  for (int v = 0; v < 4; v++) {
    values[v] = *of_rival(row, rival, v);
    *of_rival(row, rival, v) = 0;
  }
  const int corners = p->count < MAX_CORNERS / 2 ? p->count : MAX_CORNERS / 2;
  const Point *last = &p->corner[corners - 1];
  double at_last = value_at(last, values);
  int count = 0;
  for (int c = 0; c < corners; c++) {
    /* Both points are always written and only sometimes kept, since a branch here cannot be predicted. */
    double at = value_at(&p->corner[c], values);
    crossing(last, at_last, &p->corner[c], at, &kept->corner[count]);
    count += ((at > 0) != (at_last > 0)) & (corners > 2 || c);
    kept->corner[count] = p->corner[c];
    count += at <= 0;
    last = &p->corner[c];
    at_last = at;
  }
  kept->count = count;
}

/* The rival that reaches furthest into the polygon, or -1. */
INLINE int deepest(const Polygon *p, const Excess *row, int blocks) {
  Lanes depth = {0}, block = {0};
  for (int b = 0; b < blocks; b++) {
    Lanes most = depth;
    for (int c = 0; c < p->count; c++) {
      const double *w = (const double *)&p->corner[c];
      Lanes at = w[0] * row[b].at[0] + w[1] * row[b].at[1] + w[2] * row[b].at[2] + w[3] * row[b].at[3];
      most = CHOOSE(at > most, at, most);
    }
    block = CHOOSE(most > depth, (Lanes){0} + (double)b, block);
    depth = most;
  }
  Mask is_cut = depth > 0;
  if (!in_any_lane(&is_cut)) return -1;
  double depths[LANES], furthest = 0;
  memcpy(depths, &depth, sizeof depths);
  int lane = 0;
  for (int other = 0; other < LANES; other++) furthest = depths[other] > furthest ? depths[other] : furthest;
  for (int other = 0; other < LANES; other++) lane |= (depths[other] == furthest) << other;
  lane = __builtin_ctz(lane);
  return LANES * (int)block[lane] + lane;
}

/* Clip the first of two polygons by all rivals, and return the one with the result. It uses up the row.
 * The bits of `likely` mark rivals to take first, which only saves the search for them. */
INLINE const Polygon *clipped(Polygon pair[2], Excess *row, int blocks, uint64_t likely) {
  int now = 0;
  for (; likely && pair[now].count; likely &= likely - 1, now = !now)
    clip(&pair[now], row, __builtin_ctzll(likely), &pair[!now]);
  for (int rival; pair[now].count && (rival = deepest(&pair[now], row, blocks)) >= 0; now = !now)
    clip(&pair[now], row, rival, &pair[!now]);
  return &pair[now];
}

static const Point UNIT[4] = {{1, 0, 0, 0}, {0, 1, 0, 0}, {0, 0, 1, 0}, {0, 0, 0, 1}};

/* The simplex's edges on which a linear function changes sign, in order round its zero set. */
typedef struct { int count, below[4], above[4]; } Cut;

static Cut cut_with(int vertices, int signs) {
  int below[4], above[4], belows = 0, aboves = 0;
  for (int v = 0; v < vertices; v++) {
    if (signs >> v & 1) below[belows++] = v;
    else above[aboves++] = v;
  }
  Cut cut = {belows * aboves, {0}, {0}};
  for (int c = 0; c < 4 && cut.count; c++) { /* Spare places repeat the first edges. */
    int i = c % cut.count / aboves, j = c % aboves;
    cut.below[c] = below[i];
    cut.above[c] = above[i % 2 ? aboves - 1 - j : j];
  }
  return cut;
}

/* Whether one rival is the nearer at all corners of the zero set. That settles most pairs, without a division. */
INLINE int is_hidden(const Cut *cut, const double *values, const Excess *row, int blocks) {
  Mask hidden = {0};
  for (int b = 0; b < blocks; b++) {
    Mask everywhere = ~(Mask){0};
    for (int c = 0; c < 4; c++) {
      int below = cut->below[c], above = cut->above[c];
      everywhere &= values[above] * row[b].at[below] > values[below] * row[b].at[above];
    }
    hidden |= everywhere;
    if (b % 4 == 3 && in_any_lane(&hidden)) return 1; /* Only stretched cells have so many rivals. */
  }
  return in_any_lane(&hidden);
}

/* The polygon's measure and, if wanted, its centre relative to the simplex's first vertex. */
INLINE double measure(const Simplex *s, const Polygon *p, double *centre) {
  double x[MAX_CORNERS][3], edges[3][3] = {{0}}, moment[3] = {0}, u[3], w[3], area = 0;
  for (int v = 1; v < s->count; v++) subtract(s->vertex[v], s->vertex[0], edges[v - 1]);
  for (int c = 0; c < p->count; c++)
    for (int i = 0; i < 3; i++)
      x[c][i] = p->corner[c][1] * edges[0][i] + p->corner[c][2] * edges[1][i] + p->corner[c][3] * edges[2][i];
  if (p->count == 2) {
    subtract(x[1], x[0], u);
    for (int i = 0; i < 3 && centre; i++) centre[i] = (x[0][i] + x[1][i]) / 2;
    return sqrt(dot(u, u));
  }
  for (int c = 2; c < p->count; c++) {
    subtract(x[c - 1], x[0], u);
    subtract(x[c], x[0], w);
    double n[3] = {u[1] * w[2] - u[2] * w[1], u[2] * w[0] - u[0] * w[2], u[0] * w[1] - u[1] * w[0]};
    double part = sqrt(dot(n, n)) / 2;
    area += part;
    for (int i = 0; i < 3; i++) moment[i] += part * (x[0][i] + x[c - 1][i] + x[c][i]) / 3;
  }
  for (int i = 0; i < 3 && centre; i++) centre[i] = area > 0 ? moment[i] / area : 0;
  return area;
}
