/* The Voronoi diagram of a mesh's centroids ("sites"), restricted to the mesh.
 *
 * Each cell keeps a list of candidate sites, starting with its own. A candidate that is the
 * nearest somewhere on a facet is offered to the cell across it. A sweep sees only the candidates
 * that were there when it began, so the outcome does not depend on the partition. When no offers
 * are left, each cell measures the interfaces between its candidates.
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
typedef struct { int64_t cell; Site site; } Offer;
typedef struct { int64_t tail, head; double offset[3], area; } Interface;
typedef struct { int64_t cell, host, facet; double area, centre[3], arm[3], normal[3]; } Piece;
typedef struct { char *rows; int64_t count, capacity; } Buffer;
typedef struct { int count; const double *metric, *vertex[4]; } Simplex;
typedef struct { int count; Point corner[MAX_CORNERS]; } Polygon;
typedef struct { Lanes x[3], id; } Rivals; /* sites, side by side; spare lanes repeat the first */
typedef struct { Rivals *sites; int count, visible, offered; } Candidates;
typedef struct { Lanes at[4], distance; } Excess; /* of one site over such rivals: at each vertex, and |a - b|² */

typedef struct {
  int64_t dim, cells, first, nodes_per_cell, facets, simplex_count, side_count;
  const double *nodes, *shifts;
  const double *metrics; /* for each cell its own, then its neighbours'; NULL for the Euclidean one */
  const int64_t *neighbours, *simplices, *sides, *facet_of_side;
  Candidates *candidates;
  Buffer offers, interfaces, pieces;
  Buffer sites, rivals, excesses, pairs, adjacent; /* work space for one cell */
  int64_t *table, table_size; /* open addressing; holds 1 + an index into interfaces */
  int failed;
} Diagram;

static inline double dot(const double *a, const double *b) { return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]; }

static inline void subtract(const double *a, const double *b, double *result) {
  for (int i = 0; i < 3; i++) result[i] = a[i] - b[i];
}

/* Room for so many rows, or NULL. */
static inline void *reserve(Diagram *d, Buffer *buffer, int64_t count, size_t size) {
  if (count > buffer->capacity) {
    char *grown = realloc(buffer->rows, 2 * count * size);
    if (!grown) { d->failed = 1; return NULL; }
    buffer->rows = grown;
    buffer->capacity = 2 * count;
  }
  return buffer->rows;
}

static inline void append(Diagram *d, Buffer *buffer, const void *row, size_t size) {
  if (reserve(d, buffer, buffer->count + 1, size)) memcpy(buffer->rows + size * buffer->count++, row, size);
}

/* Return the number of rows; given somewhere to put them, also move them there. */
static int64_t take(Buffer *buffer, void *out, size_t size) {
  int64_t count = buffer->count;
  if (out) {
    if (count) memcpy(out, buffer->rows, count * size);
    buffer->count = 0;
  }
  return count;
}

/* ---- Clipping ---- */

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
    if (s->metric) step[i] = s->metric[3 * i] * plain[0] + s->metric[3 * i + 1] * plain[1] + s->metric[3 * i + 2] * plain[2];
  }
  Lanes tie = 1e-40 * (step[0] * step[0] + step[1] * step[1] + step[2] * step[2]);
  tie = CHOOSE(order > 0, -tie, tie);
  result->distance = plain[0] * plain[0] + plain[1] * plain[1] + plain[2] * plain[2];
  for (int v = 0; v < 4; v++) {
    Lanes value = zero;
    for (int i = 0; i < 3 && v < s->count; i++) value += step[i] * ((s->vertex[v][i] - a->x[i]) + (s->vertex[v][i] - b->x[i]));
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
  for (; likely && pair[now].count; likely &= likely - 1, now = !now) clip(&pair[now], row, __builtin_ctzll(likely), &pair[!now]);
  for (int rival; pair[now].count && (rival = deepest(&pair[now], row, blocks)) >= 0; now = !now)
    clip(&pair[now], row, rival, &pair[!now]);
  return &pair[now];
}

static const Point UNIT[4] = {{1, 0, 0, 0}, {0, 1, 0, 0}, {0, 0, 1, 0}, {0, 0, 0, 1}};

/* The part of a facet's simplex that is nearer to the site than to any rival, or NULL.
 * Unless it `is_measured`, any polygon will do for a part that is not empty. */
INLINE const Polygon *region(Diagram *d, const Simplex *side, const Site *site, const Rivals *rivals, int count,
                             int is_measured, Polygon pair[2]) {
  const int blocks = blocks_of(count);
  Excess *row = reserve(d, &d->excesses, blocks, sizeof *row);
  if (d->failed || is_beaten(side, site, rivals, blocks, row)) return NULL;
  Mask lost[3] = {{0}};
  for (int b = 0; b < blocks; b++)
    for (int v = 0; v < 3; v++) lost[v] |= row[b].at[v < side->count ? v : 0] > 0;
  if (!is_measured && !(in_any_lane(&lost[0]) & in_any_lane(&lost[1]) & in_any_lane(&lost[2]))) return pair;
  pair->count = side->count;
  memcpy(pair->corner, UNIT, 3 * sizeof UNIT[0]);
  const Polygon *result = clipped(pair, row, blocks, 0);
  return result->count ? result : NULL;
}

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

static Simplex simplex_of(const Diagram *d, int64_t cell, const int64_t *nodes, int count) {
  Simplex s = {count, d->metrics ? d->metrics + 9 * cell * (d->facets + 1) : NULL, {0}};
  for (int v = 0; v < count; v++) s.vertex[v] = d->nodes + 3 * (cell * d->nodes_per_cell + nodes[v]);
  return s;
}

/* ---- Spreading the candidates ---- */

INLINE int contains(const Diagram *d, const Candidates *list, const Site *site) {
  Mask found = {0};
  for (const Rivals *s = list->sites; s < list->sites + blocks_of(list->count); s++) {
    Mask same = s->id == (double)site->id;
    for (int i = 0; i < 3 && d->shifts; i++) same &= s->x[i] == site->x[i];
    found |= same;
  }
  return in_any_lane(&found);
}

INLINE int usual_blocks(const Diagram *d) { return blocks_of(d->dim == 2 ? 4 : 24); }

static void add_candidate(Diagram *d, Candidates *list, const Site *site) {
  const int block = list->count / LANES, at_first = usual_blocks(d);
  if (list->count % LANES == 0) {
    if (!block || block >= at_first) {
      Rivals *grown = realloc(list->sites, (block ? block + 1 : at_first) * sizeof *grown);
      if (!grown) { d->failed = 1; return; }
      list->sites = grown;
    }
    put(list->sites, list->count, site);
    pad(list->sites, list->count + 1);
  }
  put(list->sites, list->count++, site);
}

static void offer_across(Diagram *d, int64_t cell, int side, const Rivals *visible) {
  int64_t facet = cell * d->facets + d->facet_of_side[side], neighbour = d->neighbours[facet];
  if (neighbour < 0) return;
  int is_local = neighbour >= d->first && neighbour < d->first + d->cells;
  Candidates *list = &d->candidates[cell], *other = is_local ? &d->candidates[neighbour - d->first] : NULL;
  Simplex s = simplex_of(d, cell, d->sides + side * d->dim, d->dim);
  Simplex beyond = s; /* A candidate may be the nearest in either cell's metric. */
  if (s.metric) beyond.metric += 9 * (1 + d->facet_of_side[side]);
  if (s.metric && !memcmp(s.metric, beyond.metric, 9 * sizeof(double))) beyond.metric = NULL;
  Polygon pair[2];
  for (int k = list->offered; k < list->visible; k++) {
    const Site site = site_in(visible, k);
    Offer offer = {neighbour, site};
    if (d->shifts) subtract(site.x, d->shifts + 3 * facet, offer.site.x);
    if (other && contains(d, other, &offer.site)) continue;
    if (!region(d, &s, &site, visible, list->visible, 0, pair) &&
        !(beyond.metric && region(d, &beyond, &site, visible, list->visible, 0, pair)))
      continue;
    if (other) add_candidate(d, other, &offer.site);
    else append(d, &d->offers, &offer, sizeof offer);
  }
}

INLINE void prefetch_around(const Diagram *d, int64_t cell) {
  const Candidates *own = &d->candidates[cell];
  for (int line = 0; line < 4 * blocks_of(own->count); line++) __builtin_prefetch((const Lanes *)own->sites + line);
  for (int facet = 0; facet < d->facets; facet++) {
    int64_t other = d->neighbours[cell * d->facets + facet] - d->first;
    for (int b = 0; other >= 0 && other < d->cells && b < usual_blocks(d); b++)
      __builtin_prefetch(&d->candidates[other].sites[b].id);
  }
}

/* Pass on the candidates that are new since the last sweep. Returns the number of cells with any. */
int64_t diagram_sweep(Diagram *d) {
  int64_t active = 0;
  for (int64_t cell = 0; cell < d->cells; cell++) d->candidates[cell].visible = d->candidates[cell].count;
  for (int64_t cell = 0; cell < d->cells && !d->failed; cell++) {
    Candidates *list = &d->candidates[cell];
    if (cell + 2 < d->cells && list[2].offered < list[2].visible) prefetch_around(d, cell + 2);
    if (list->offered == list->visible) continue;
    Rivals *visible = reserve(d, &d->rivals, blocks_of(list->visible), sizeof *visible);
    if (!visible) break;
    memcpy(visible, list->sites, blocks_of(list->visible) * sizeof *visible);
    pad(visible, list->visible);
    for (int side = 0; side < d->side_count; side++) offer_across(d, cell, side, visible);
    list->offered = list->visible;
    active++;
  }
  return active;
}

void diagram_accept(Diagram *d, int64_t count, const Offer *offers) {
  for (int64_t i = 0; i < count; i++) {
    Candidates *list = &d->candidates[offers[i].cell - d->first];
    if (!contains(d, list, &offers[i].site)) add_candidate(d, list, &offers[i].site);
  }
}

/* ---- Measuring ---- */

/* Edges of one tail share a stretch of the table, which keeps neighbouring cells in cache. */
INLINE uint64_t first_slot(const Diagram *d, uint64_t tail, uint64_t head) {
  return tail * (d->dim == 2 ? 8 : 32) + (head * 0x9E3779B97F4A7C15u >> 40) % 32;
}

static int64_t *slot_of(const Diagram *d, const Interface *e) {
  for (uint64_t slot = first_slot(d, e->tail, e->head), probe = 1;; slot += probe++) {
    int64_t *entry = &d->table[slot & (d->table_size - 1)];
    if (!*entry) return entry;
    const Interface *known = (const Interface *)d->interfaces.rows + (*entry - 1);
    if (known->tail == e->tail && known->head == e->head && known->offset[0] == e->offset[0] &&
        known->offset[1] == e->offset[1] && known->offset[2] == e->offset[2])
      return entry;
  }
}

static void add_interface(Diagram *d, const Interface *e) {
  if (3 * d->interfaces.count >= d->table_size) {
    free(d->table);
    d->table_size = d->table_size ? 2 * d->table_size : 1024;
    while (d->table_size < (d->dim == 2 ? 8 : 32) * d->cells) d->table_size *= 2;
    d->table = calloc(d->table_size, sizeof *d->table);
    if (!d->table) { d->failed = 1; d->table_size = 0; return; }
    for (int64_t i = 0; i < d->interfaces.count; i++) *slot_of(d, (Interface *)d->interfaces.rows + i) = i + 1;
  }
  int64_t *entry = slot_of(d, e);
  if (*entry) ((Interface *)d->interfaces.rows)[*entry - 1].area += e->area;
  else {
    append(d, &d->interfaces, e, sizeof *e);
    if (!d->failed) *entry = d->interfaces.count;
  }
}

void diagram_add_interfaces(Diagram *d, int64_t count, const Interface *interfaces) {
  for (int64_t i = 0; i < count && !d->failed; i++) add_interface(d, &interfaces[i]);
}

/* The candidates that no single rival beats on the whole simplex, in the work space. */
static Candidates contenders(Diagram *d, const Simplex *s, const Candidates *list) {
  const int blocks = blocks_of(list->count);
  Candidates result = {reserve(d, &d->rivals, blocks, sizeof(Rivals)), 0};
  Excess *row = reserve(d, &d->excesses, blocks, sizeof *row);
  for (int k = 0; !d->failed && k < list->count; k++) {
    const Site site = site_in(list->sites, k);
    if (!is_beaten(s, &site, list->sites, blocks, row)) put(result.sites, result.count++, &site);
  }
  if (result.count) pad(result.sites, result.count);
  return result;
}

typedef struct { int k, l; } Pair;

INLINE int bisector(Excess *row, int rival, double *values) {
  int signs = 0;
  for (int v = 0; v < 4; v++) signs |= ((values[v] = *of_rival(row, rival, v)) < 0) << v;
  return signs;
}

static void measure_interfaces(Diagram *d, const Simplex *s, const Candidates *list, const Cut *cuts) {
  const int count = list->count, blocks = blocks_of(count);
  Site *sites = reserve(d, &d->sites, count + 1, sizeof *sites);
  Excess *rows = reserve(d, &d->excesses, (count + 1) * blocks, sizeof *rows);
  Pair *pairs = reserve(d, &d->pairs, (int64_t)count * count / 2 + 1, sizeof *pairs);
  uint64_t *adjacent = reserve(d, &d->adjacent, count + 1, sizeof *adjacent);
  if (d->failed) return;
  Excess *row = rows + count * blocks;
  double values[4], lowered[3];
  int found = 0;
  for (int k = 0; k < count; k++) {
    Excess *own = rows + k * blocks;
    sites[k] = site_in(list->sites, k);
    for (int b = 0; b < blocks; b++) excess(s, &sites[k], &list->sites[b], &own[b]);
    adjacent[k] = 0;
  }
  for (int k = 1; k < count; k++)
    for (int l = 0; l < k; l++) {
      const Cut *cut = &cuts[bisector(rows + k * blocks, l, values)];
      pairs[found] = (Pair){k, l};
      found += (cut->count > 0) & !is_hidden(cut, values, rows + k * blocks, blocks);
    }
  /* An interface is bounded by the sites that meet both its ends. */
  for (const Pair *ends = pairs; ends < pairs + found && count <= 64; ends++) {
    adjacent[ends->k] |= (uint64_t)1 << ends->l;
    adjacent[ends->l] |= (uint64_t)1 << ends->k;
  }
  Polygon pair[2];
  for (const Pair *ends = pairs; ends < pairs + found; ends++) {
    const int k = sites[ends->k].id < sites[ends->l].id ? ends->k : ends->l, l = ends->k + ends->l - k;
    const Site *tail = &sites[k], *head = &sites[l];
    if (tail->id == head->id) continue;
    if (d->table) __builtin_prefetch(&d->table[first_slot(d, tail->id, head->id) & (d->table_size - 1)]);
    Excess *of_tail = rows + k * blocks, *of_head = rows + l * blocks;
    const Cut *cut = &cuts[bisector(of_tail, l, values)];
    pair->count = cut->count;
    for (int c = 0; c < 4; c++) {
      int below = cut->below[c], above = cut->above[c];
      crossing(&UNIT[below], values[below], &UNIT[above], values[above], &pair->corner[c]);
    }
    /* On the interface either end will do; the nearer one cuts at the better angle. */
    for (int b = 0; b < blocks; b++)
      for (int v = 0; v < 4; v++)
        row[b].at[v] = CHOOSE(of_tail[b].distance < of_head[b].distance, of_tail[b].at[v], of_head[b].at[v]);
    const Polygon *p = clipped(pair, row, blocks, adjacent[k] & adjacent[l]);
    if (!p->count) continue;
    Interface e = {tail->id, head->id, {0}, measure(s, p, NULL)};
    subtract(head->x, tail->x, e.offset);
    if (s->metric) { /* The weight is the area over |G d|, which the caller gets by dividing by |d|. */
      for (int i = 0; i < 3; i++) lowered[i] = dot(s->metric + 3 * i, e.offset);
      e.area *= sqrt(dot(e.offset, e.offset) / dot(lowered, lowered));
    }
    if (e.area > 0 && !d->failed) add_interface(d, &e);
  }
}

static void remove_component(double *vector, const double *direction) {
  /* Twice, because once loses digits in thin cells. */
  for (int pass = 0; pass < 2; pass++) {
    double along = dot(vector, direction) / dot(direction, direction);
    for (int i = 0; i < 3; i++) vector[i] -= along * direction[i];
  }
}

static void outward_normal(const Simplex *side, const double *inside, double *normal) {
  double first[3], second[3];
  subtract(side->vertex[0], inside, normal);
  subtract(side->vertex[1], side->vertex[0], first);
  remove_component(normal, first);
  if (side->count == 3) {
    subtract(side->vertex[2], side->vertex[0], second);
    remove_component(second, first);
    remove_component(normal, second);
  }
  double length = sqrt(dot(normal, normal));
  for (int i = 0; i < 3; i++) normal[i] /= length;
}

static void measure_pieces(Diagram *d, int64_t cell, int side) {
  const Candidates *list = &d->candidates[cell];
  Simplex s = simplex_of(d, cell, d->sides + side * d->dim, d->dim);
  Piece piece = {.host = cell, .facet = d->facet_of_side[side]};
  Polygon pair[2];
  const Site own = site_in(list->sites, 0);
  outward_normal(&s, own.x, piece.normal);
  for (int k = 0; k < list->count; k++) {
    const Site site = site_in(list->sites, k);
    const Polygon *p = region(d, &s, &site, list->sites, list->count, 1, pair);
    if (!p) continue;
    piece.cell = site.id;
    piece.area = measure(&s, p, piece.centre);
    for (int i = 0; i < 3; i++) {
      piece.arm[i] = (s.vertex[0][i] - site.x[i]) + piece.centre[i];
      piece.centre[i] += s.vertex[0][i];
    }
    if (piece.area > 0) append(d, &d->pieces, &piece, sizeof piece);
  }
}

void diagram_measure(Diagram *d) {
  Cut cuts[16];
  for (int signs = 0; signs < 16; signs++) cuts[signs] = cut_with(d->dim + 1, signs);
  for (int64_t cell = 0; cell < d->cells && !d->failed; cell++) {
    Candidates *list = &d->candidates[cell];
    for (int i = 0; i < d->simplex_count; i++) {
      Simplex s = simplex_of(d, cell, d->simplices + i * (d->dim + 1), d->dim + 1);
      Candidates near = d->simplex_count == 1 ? *list : contenders(d, &s, list);
      measure_interfaces(d, &s, &near, cuts);
    }
    for (int side = 0; side < d->side_count; side++)
      if (d->neighbours[cell * d->facets + d->facet_of_side[side]] < 0) measure_pieces(d, cell, side);
    free(list->sites);
    list->sites = NULL;
  }
}

/* ---- Life cycle ---- */

Diagram *diagram_create(int64_t dim, int64_t cells, int64_t first, const double *centroids,
                        int64_t nodes_per_cell, const double *nodes, int64_t facets, const int64_t *neighbours,
                        const double *shifts, const double *metrics, int64_t simplex_count, const int64_t *simplices,
                        int64_t side_count, const int64_t *sides, const int64_t *facet_of_side) {
  Diagram *d = malloc(sizeof *d);
  *d = (Diagram){dim, cells, first, nodes_per_cell, facets, simplex_count, side_count, nodes, shifts, metrics,
                 neighbours, simplices, sides, facet_of_side, calloc(cells + 1, sizeof(Candidates))};
  if (!d->candidates) { d->failed = 1; d->cells = 0; }
  for (int64_t cell = 0; cell < d->cells; cell++) {
    const double *x = centroids + 3 * cell;
    add_candidate(d, &d->candidates[cell], &(Site){{x[0], x[1], x[2]}, first + cell});
  }
  return d;
}

int64_t diagram_failed(Diagram *d) { return d->failed; }
int64_t diagram_take_offers(Diagram *d, Offer *out) { return take(&d->offers, out, sizeof *out); }
int64_t diagram_take_pieces(Diagram *d, Piece *out) { return take(&d->pieces, out, sizeof *out); }

int64_t diagram_take_interfaces(Diagram *d, Interface *out) {
  if (out && d->table) memset(d->table, 0, d->table_size * sizeof *d->table);
  return take(&d->interfaces, out, sizeof *out);
}

void diagram_destroy(Diagram *d) {
  for (int64_t cell = 0; cell < d->cells; cell++) free(d->candidates[cell].sites);
  free(d->candidates);
  free(d->offers.rows);
  free(d->interfaces.rows);
  free(d->pieces.rows);
  free(d->sites.rows);
  free(d->rivals.rows);
  free(d->excesses.rows);
  free(d->pairs.rows);
  free(d->adjacent.rows);
  free(d->table);
  free(d);
}
