/* The Voronoi diagram of a mesh's centroids ("sites"), restricted to the mesh.
 *
 * Each cell keeps a list of candidate sites, starting with its own. A candidate that is the
 * nearest somewhere on a facet is offered to the cell across it. A sweep sees only the candidates
 * that were there when it began, so the outcome does not depend on the partition. When no offers
 * are left, each cell measures the interfaces between its candidates.
 *
 * voronoi.py puts clipping.c before this file. */

typedef struct { int64_t cell; Site site; } Offer;
typedef struct { int64_t tail, head; double offset[3], area; } Interface;
typedef struct { int64_t cell, host, facet; double area, centre[3], arm[3], normal[3]; } Piece;
typedef struct { char *rows; int64_t count, capacity; } Buffer;
typedef struct { Rivals *sites; int count, visible, offered; } Candidates;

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
      Candidates near = d->simplex_count == 1 && list->count <= 64 ? *list : contenders(d, &s, list);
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
