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

enum { MAX_CORNERS = 96 };

typedef struct { double x[3]; int64_t id; } Site;
typedef struct { int64_t cell; Site site; } Offer;
typedef struct { int64_t tail, head; double offset[3], area; } Interface;
typedef struct { int64_t cell, host, facet; double area, centre[3], arm[3], normal[3]; } Piece;
typedef struct { Site *sites; int count, capacity, visible, offered; } Candidates;
typedef struct { char *rows; int64_t count, capacity; } Buffer;
typedef struct { int count; const double *metric, *vertex[4]; } Simplex;
typedef struct { int count; double corner[MAX_CORNERS][4]; } Polygon;

typedef struct {
  int64_t dim, cells, first, nodes_per_cell, facets, simplex_count, side_count;
  const double *nodes, *shifts;
  const double *metrics; /* for each cell its own, then its neighbours'; NULL for the Euclidean one */
  const int64_t *neighbours, *simplices, *sides, *facet_of_side;
  Candidates *candidates;
  Buffer offers, interfaces, pieces;
  int64_t *table, table_size; /* open addressing; holds 1 + an index into interfaces */
  int failed;
} Diagram;

static inline double dot(const double *a, const double *b) { return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]; }

static inline void subtract(const double *a, const double *b, double *result) {
  for (int i = 0; i < 3; i++) result[i] = a[i] - b[i];
}

static inline void lower(const double *metric, double *vector) {
  if (!metric) return;
  double result[3] = {dot(metric, vector), dot(metric + 3, vector), dot(metric + 6, vector)};
  memcpy(vector, result, sizeof result);
}

static void append(Diagram *d, Buffer *buffer, const void *row, size_t size) {
  if (buffer->count == buffer->capacity) {
    char *grown = realloc(buffer->rows, (2 * buffer->capacity + 1024) * size);
    if (!grown) { d->failed = 1; return; }
    buffer->rows = grown;
    buffer->capacity = 2 * buffer->capacity + 1024;
  }
  memcpy(buffer->rows + size * buffer->count++, row, size);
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

static int precedes(const Site *a, const Site *b) {
  if (a->id != b->id) return a->id < b->id;
  for (int i = 0; i < 3; i++)
    if (a->x[i] != b->x[i]) return a->x[i] < b->x[i];
  return 0;
}

/* |v - a|² - |v - b|² at each vertex v. It is never zero, and exactly antisymmetric in a and b. */
static inline void excess(const Simplex *s, const Site *a, const Site *b, double *values) {
  double step[3];
  subtract(b->x, a->x, step);
  lower(s->metric, step);
  values[2] = values[3] = 0;
  for (int v = 0; v < s->count; v++) {
    double sum[3];
    for (int i = 0; i < 3; i++) sum[i] = (s->vertex[v][i] - a->x[i]) + (s->vertex[v][i] - b->x[i]);
    values[v] = dot(step, sum);
    if (values[v] == 0) values[v] = (precedes(a, b) ? -1e-40 : 1e-40) * dot(step, step);
  }
}

static inline void crossing(const double *p, double at_p, const double *q, double at_q, double *result) {
  double of_p = at_q / (at_q - at_p), of_q = at_p / (at_p - at_q);
  for (int v = 0; v < 4; v++) result[v] = of_p * p[v] + of_q * q[v];
}

/* Keep the part of a segment or a convex polygon where the linear function is not positive. */
static void clip(Polygon *p, const double *values) {
  double at[MAX_CORNERS], kept[MAX_CORNERS][4];
  int outside = 0, count = 0;
  for (int c = 0; c < p->count; c++) {
    const double *w = p->corner[c];
    at[c] = w[0] * values[0] + w[1] * values[1] + w[2] * values[2] + w[3] * values[3];
    outside += at[c] > 0;
  }
  if (outside == p->count) p->count = 0;
  if (!outside || !p->count) return;
  if (p->count == 2) {
    crossing(p->corner[0], at[0], p->corner[1], at[1], p->corner[at[1] > 0]);
    return;
  }
  for (int c = 0; c < p->count && count < MAX_CORNERS - 1; c++) {
    int next = c + 1 == p->count ? 0 : c + 1;
    if (at[c] <= 0) memcpy(kept[count++], p->corner[c], sizeof kept[0]);
    if ((at[c] > 0) != (at[next] > 0)) crossing(p->corner[c], at[c], p->corner[next], at[next], kept[count++]);
  }
  memcpy(p->corner, kept, count * sizeof kept[0]);
  p->count = count;
}

static const double UNIT[4][4] = {{1, 0, 0, 0}, {0, 1, 0, 0}, {0, 0, 1, 0}, {0, 0, 0, 1}};

/* The part of a facet's simplex that is nearest to sites[k]. */
static void region(const Simplex *side, const Site *sites, int count, int k, Polygon *p) {
  double values[4];
  p->count = side->count;
  memcpy(p->corner, UNIT, side->count * sizeof UNIT[0]);
  for (int m = 0; m < count && p->count; m++) {
    if (m == k) continue;
    excess(side, &sites[k], &sites[m], values);
    clip(p, values);
  }
}

/* Where the linear function vanishes in the simplex. */
static void section(const Simplex *s, const double *values, Polygon *p) {
  int below[4], above[4], belows = 0, aboves = 0;
  for (int v = 0; v < s->count; v++) {
    if (values[v] < 0) below[belows++] = v;
    else above[aboves++] = v;
  }
  p->count = 0;
  for (int i = 0; i < belows; i++)
    for (int j = 0; j < aboves; j++) {
      int a = below[i], b = above[i % 2 ? aboves - 1 - j : j]; /* goes round a quadrilateral */
      crossing(UNIT[a], values[a], UNIT[b], values[b], p->corner[p->count++]);
    }
}

/* The polygon's measure, and its centre relative to the simplex's first vertex. */
static double measure(const Simplex *s, const Polygon *p, double *centre) {
  double x[MAX_CORNERS][3], u[3], w[3], area = 0;
  for (int c = 0; c < p->count; c++)
    for (int i = 0; i < 3; i++) {
      x[c][i] = 0;
      for (int v = 1; v < s->count; v++) x[c][i] += p->corner[c][v] * (s->vertex[v][i] - s->vertex[0][i]);
    }
  centre[0] = centre[1] = centre[2] = 0;
  if (p->count == 2) {
    subtract(x[1], x[0], u);
    for (int i = 0; i < 3; i++) centre[i] = (x[0][i] + x[1][i]) / 2;
    return sqrt(dot(u, u));
  }
  for (int c = 2; c < p->count; c++) {
    subtract(x[c - 1], x[0], u);
    subtract(x[c], x[0], w);
    double n[3] = {u[1] * w[2] - u[2] * w[1], u[2] * w[0] - u[0] * w[2], u[0] * w[1] - u[1] * w[0]};
    double part = sqrt(dot(n, n)) / 2;
    area += part;
    for (int i = 0; i < 3; i++) centre[i] += part * (x[0][i] + x[c - 1][i] + x[c][i]) / 3;
  }
  for (int i = 0; i < 3 && area > 0; i++) centre[i] /= area;
  return area;
}

static Simplex simplex_of(const Diagram *d, int64_t cell, const int64_t *nodes, int count) {
  Simplex s = {count, d->metrics ? d->metrics + 9 * cell * (d->facets + 1) : NULL, {0}};
  for (int v = 0; v < count; v++) s.vertex[v] = d->nodes + 3 * (cell * d->nodes_per_cell + nodes[v]);
  return s;
}

/* ---- Spreading the candidates ---- */

static int contains(const Candidates *list, const Site *site) {
  for (int k = 0; k < list->count; k++) {
    const Site *s = &list->sites[k];
    if (s->id == site->id && s->x[0] == site->x[0] && s->x[1] == site->x[1] && s->x[2] == site->x[2]) return 1;
  }
  return 0;
}

static void add_candidate(Diagram *d, Candidates *list, const Site *site) {
  if (list->count == list->capacity) {
    int capacity = list->capacity + list->capacity / 2 + 4 * (d->dim - 1);
    Site *grown = realloc(list->sites, capacity * sizeof(Site));
    if (!grown) { d->failed = 1; return; }
    list->sites = grown;
    list->capacity = capacity;
  }
  list->sites[list->count++] = *site;
}

static void offer_across(Diagram *d, int64_t cell, int side) {
  int64_t facet = cell * d->facets + d->facet_of_side[side], neighbour = d->neighbours[facet];
  if (neighbour < 0) return;
  int is_local = neighbour >= d->first && neighbour < d->first + d->cells;
  Candidates *list = &d->candidates[cell], *other = is_local ? &d->candidates[neighbour - d->first] : NULL;
  Simplex s = simplex_of(d, cell, d->sides + side * d->dim, d->dim);
  Simplex beyond = s; /* A candidate may be the nearest in either cell's metric. */
  if (s.metric) beyond.metric += 9 * (1 + d->facet_of_side[side]);
  if (s.metric && !memcmp(s.metric, beyond.metric, 9 * sizeof(double))) beyond.metric = NULL;
  Polygon p;
  for (int k = list->offered; k < list->visible; k++) {
    Offer offer = {neighbour, list->sites[k]};
    if (d->shifts) subtract(offer.site.x, d->shifts + 3 * facet, offer.site.x);
    if (other && contains(other, &offer.site)) continue;
    region(&s, list->sites, list->visible, k, &p);
    if (!p.count && beyond.metric) region(&beyond, list->sites, list->visible, k, &p);
    if (!p.count) continue;
    if (other) add_candidate(d, other, &offer.site);
    else append(d, &d->offers, &offer, sizeof offer);
  }
}

/* Pass on the candidates that are new since the last sweep. Returns the number of cells with any. */
int64_t diagram_sweep(Diagram *d) {
  int64_t active = 0;
  for (int64_t cell = 0; cell < d->cells; cell++) d->candidates[cell].visible = d->candidates[cell].count;
  for (int64_t cell = 0; cell < d->cells && !d->failed; cell++) {
    Candidates *list = &d->candidates[cell];
    if (list->offered == list->visible) continue;
    for (int side = 0; side < d->side_count; side++) offer_across(d, cell, side);
    list->offered = list->visible;
    active++;
  }
  return active;
}

void diagram_accept(Diagram *d, int64_t count, const Offer *offers) {
  for (int64_t i = 0; i < count; i++) {
    Candidates *list = &d->candidates[offers[i].cell - d->first];
    if (!contains(list, &offers[i].site)) add_candidate(d, list, &offers[i].site);
  }
}

/* ---- Measuring ---- */

static int64_t *slot_of(const Diagram *d, const Interface *e) {
  /* Edges of one tail share a stretch of the table, which keeps neighbouring cells in cache. */
  uint64_t scatter = ((uint64_t)e->head * 0x9E3779B97F4A7C15u) >> 40;
  for (uint64_t slot = (uint64_t)e->tail * (d->dim == 2 ? 8 : 32) + scatter % 32, probe = 1;; slot += probe++) {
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
    while (d->table_size < 8 * d->cells) d->table_size *= 2;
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

/* Copy the candidates that no single rival beats on the whole simplex. */
static int contenders(const Simplex *s, const Candidates *list, Site *result) {
  int count = 0;
  double values[4];
  for (int k = 0; k < list->count; k++) {
    int beaten = 0;
    for (int m = 0; m < list->count && !beaten; m++) {
      if (m == k) continue;
      excess(s, &list->sites[k], &list->sites[m], values);
      beaten = 1;
      for (int v = 0; v < s->count; v++) beaten &= values[v] > 0;
    }
    if (!beaten) result[count++] = list->sites[k];
  }
  return count;
}

static void measure_interfaces(Diagram *d, const Simplex *s, const Site *sites, int count) {
  double values[4], centre[3], from_tail[3], from_head[3];
  Polygon p;
  for (int k = 0; k < count; k++)
    for (int l = 0; l < count; l++) {
      const Site *tail = &sites[k], *head = &sites[l];
      if (tail->id >= head->id) continue;
      excess(s, tail, head, values);
      section(s, values, &p);
      for (int m = 0; m < count && p.count; m++) {
        if (m == k || m == l) continue;
        /* On the interface either end will do; the nearer one cuts at the better angle. */
        subtract(sites[m].x, tail->x, from_tail);
        subtract(sites[m].x, head->x, from_head);
        excess(s, dot(from_tail, from_tail) < dot(from_head, from_head) ? tail : head, &sites[m], values);
        clip(&p, values);
      }
      if (!p.count) continue;
      Interface e = {tail->id, head->id, {0}, measure(s, &p, centre)};
      subtract(head->x, tail->x, e.offset);
      if (s->metric) { /* The weight is the area over |G d|, which the caller gets by dividing by |d|. */
        subtract(head->x, tail->x, centre);
        lower(s->metric, centre);
        e.area *= sqrt(dot(e.offset, e.offset) / dot(centre, centre));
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
  Polygon p;
  outward_normal(&s, list->sites[0].x, piece.normal);
  for (int k = 0; k < list->count; k++) {
    region(&s, list->sites, list->count, k, &p);
    if (!p.count) continue;
    piece.cell = list->sites[k].id;
    piece.area = measure(&s, &p, piece.centre);
    for (int i = 0; i < 3; i++) {
      piece.arm[i] = (s.vertex[0][i] - list->sites[k].x[i]) + piece.centre[i];
      piece.centre[i] += s.vertex[0][i];
    }
    if (piece.area > 0) append(d, &d->pieces, &piece, sizeof piece);
  }
}

void diagram_measure(Diagram *d) {
  for (int64_t cell = 0; cell < d->cells && !d->failed; cell++) {
    Candidates *list = &d->candidates[cell];
    Site *sites = malloc(list->count * sizeof(Site));
    if (!sites) { d->failed = 1; return; }
    for (int i = 0; i < d->simplex_count; i++) {
      Simplex s = simplex_of(d, cell, d->simplices + i * (d->dim + 1), d->dim + 1);
      measure_interfaces(d, &s, sites, contenders(&s, list, sites));
    }
    for (int side = 0; side < d->side_count; side++)
      if (d->neighbours[cell * d->facets + d->facet_of_side[side]] < 0) measure_pieces(d, cell, side);
    free(sites);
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
  free(d->table);
  free(d);
}
