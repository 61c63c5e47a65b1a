/* The Voronoi diagram of a mesh's centroids ("sites"), restricted to the mesh.
 *
 * Each cell keeps a list of candidate sites, starting with its own. A candidate that is the
 * nearest somewhere on a facet is offered to the cell across it. A sweep sees only the candidates
 * that were there when it began, so the outcome does not depend on the partition. When no offers
 * are left, each cell measures the interfaces between its candidates.
 *
 * voronoi.py puts support/native.c, vectors.c and clipping.c before this file. */

typedef struct { int64_t cell; Site site; } Offer;
typedef struct { int64_t tail, head; double offset[3], area; } Interface;
typedef struct { int64_t cell, host, facet; double area, centre[3], arm[3], normal[3]; } BoundaryFace;
typedef struct { Rivals *sites; int count, capacity, visible, offered; } Candidates;

typedef struct {
  int64_t dim, cells, first, nodes_per_cell, facets, simplex_count, side_count;
  const double *nodes, *shifts;
  const double *metrics; /* for each cell its metric, then its neighbours'; NULL for the Euclidean one */
  const int64_t *neighbours, *simplices, *sides, *facet_of_side;
  Candidates *candidates;
  Buffer first_sites; /* where each list of candidates lies, until it outgrows its share */
  Buffer offers, interfaces, boundary;
  Buffer sites, rivals, excesses, indices, adjacent; /* work space for one cell */
  Batch batch;
  int64_t *table, table_size; /* open addressing; holds 1 + an index into interfaces */
  int failed;
} Diagram;

static Simplex simplex_of(const Diagram *d, int64_t cell, const int64_t *nodes, int count) {
  Simplex s = {count, d->shifts != NULL, d->metrics ? d->metrics + 9 * cell * (d->facets + 1) : NULL, {0}};
  for (int v = 0; v < 4; v++) s.vertex[v] = d->nodes + 3 * (cell * d->nodes_per_cell + nodes[v < count ? v : 0]);
  return s;
}

INLINE int64_t facet_of(const Diagram *d, int64_t cell, int side) { return cell * d->facets + d->facet_of_side[side]; }

/* ---- Spreading the candidates ---- */

INLINE int contains(const Diagram *d, const Candidates *list, const Site *site) {
  Mask found = {0};
  for (const Rivals *s = list->sites; s < list->sites + blocks_of(list->count); s++) {
    Mask same = s->id == (double)site->id;
    for (int i = 0; i < 3 && d->shifts; i++) same &= s->x[i] == site->x[i];
    found |= same;
  }
  return bits_of(found) != 0;
}

/* Few cells have more candidates than this, so their lists need no allocation. */
INLINE int usual_blocks(const Diagram *d) { return blocks_of(d->dim == 2 ? 4 : 24); }

static void release(const Diagram *d, Candidates *list) {
  if (list->capacity > LANES * usual_blocks(d)) free(list->sites);
  list->capacity = 0;
}

INLINE void add_candidate(Diagram *d, Candidates *list, const Site *site) {
  if (list->count == list->capacity) {
    Rivals *grown = aligned_alloc(ALIGNMENT, 2 * blocks_of(list->count) * sizeof *grown);
    if (!grown) { d->failed = 1; return; }
    memcpy(grown, list->sites, blocks_of(list->count) * sizeof *grown);
    release(d, list);
    list->sites = grown;
    list->capacity = 2 * list->count;
  }
  if (list->count % LANES == 0) pad(list->sites, list->count + 1);
  put(list->sites, list->count++, site);
}

/* The neighbour's list, if this rank has it. */
INLINE Candidates *list_across(const Diagram *d, int64_t facet) {
  const int64_t other = d->neighbours[facet] - d->first;
  return other >= 0 && other < d->cells ? &d->candidates[other] : NULL;
}

INLINE Site seen_across(const Diagram *d, int64_t facet, Site site) {
  if (d->shifts) subtract(site.x, d->shifts + 3 * facet, site.x);
  return site;
}

/* Add to the batch the regions on one side of those new candidates that the neighbour lacks. */
INLINE void add_new_regions(Diagram *d, int64_t cell, int side, const Rivals *visible) {
  const int64_t facet = facet_of(d, cell, side);
  const Candidates *list = &d->candidates[cell], *other = list_across(d, facet);
  int *lacking = reserve(&d->indices, list->visible, sizeof *lacking, &d->failed), count = 0;
  if (d->neighbours[facet] < 0 || !has_room(&d->batch, 2 * (list->visible - list->offered))) return;
  for (int k = list->offered; k < list->visible; k++) {
    const Site site = seen_across(d, facet, site_in(visible, k));
    lacking[count] = k;
    count += !other || !contains(d, other, &site);
  }
  const Simplex s = simplex_of(d, cell, d->sides + side * d->dim, d->dim);
  for (int i = 0; i < count; i++) add_region(&d->batch, &s, visible, lacking[i], side, 0);
  if (!s.metric) return;
  Simplex beyond = s; /* A candidate may be the nearest in either cell's metric. */
  beyond.metric += 9 * (1 + d->facet_of_side[side]);
  if (!memcmp(s.metric, beyond.metric, 9 * sizeof(double))) return;
  for (int i = 0; i < count; i++) add_region(&d->batch, &beyond, visible, lacking[i], side, 0);
}

static void make_offers(Diagram *d, int64_t cell, const Rivals *visible) {
  Batch *batch = &d->batch;
  batch->count = 0;
  batch->blocks = blocks_of(d->candidates[cell].visible);
  for (int side = 0; side < d->side_count; side++) add_new_regions(d, cell, side, visible);
  clip_all(batch);
  for (const Polygon *p = polygon_in(batch, 0); p < polygon_in(batch, batch->count); p++) {
    if (!p->count) continue;
    const int64_t facet = facet_of(d, cell, p->labels[1]);
    const Offer offer = {d->neighbours[facet], seen_across(d, facet, site_in(visible, p->labels[0]))};
    Candidates *other = list_across(d, facet);
    if (!other) append(&d->offers, &offer, sizeof offer, &d->failed);
    else if (!contains(d, other, &offer.site)) add_candidate(d, other, &offer.site);
  }
}

INLINE void prefetch_around(const Diagram *d, int64_t cell) {
  const Candidates *list = &d->candidates[cell];
  for (int line = 0; line < 4 * blocks_of(list->count); line++) __builtin_prefetch((const Lanes *)list->sites + line);
  for (int facet = 0; facet < d->facets; facet++) {
    const Candidates *other = list_across(d, cell * d->facets + facet);
    for (int b = 0; other && b < usual_blocks(d); b++) __builtin_prefetch(&other->sites[b].id);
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
    Rivals *visible = reserve(&d->rivals, blocks_of(list->visible), sizeof *visible, &d->failed);
    if (d->failed) break;
    memcpy(visible, list->sites, blocks_of(list->visible) * sizeof *visible);
    pad(visible, list->visible);
    make_offers(d, cell, visible);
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
    /* At most a third full, so that probing stays short. */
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
    append(&d->interfaces, e, sizeof *e, &d->failed);
    if (!d->failed) *entry = d->interfaces.count;
  }
}

void diagram_add_interfaces(Diagram *d, int64_t count, const Interface *interfaces) {
  for (int64_t i = 0; i < count && !d->failed; i++) add_interface(d, &interfaces[i]);
}

/* The candidates that no single rival beats on the whole simplex, in the work space. */
static Candidates contenders(Diagram *d, const Simplex *s, const Candidates *list) {
  const int blocks = blocks_of(list->count);
  Candidates result = {reserve(&d->rivals, blocks, sizeof(Rivals), &d->failed), 0};
  for (int k = 0; !d->failed && k < list->count; k++) {
    const Site site = site_in(list->sites, k);
    Mask beaten = {0};
    for (int b = 0; b < blocks; b++) {
      Excess over;
      excess(s, 4, &site, &list->sites[b], &over);
      beaten |= (over.at[0] > 0) & (over.at[1] > 0) & (over.at[2] > 0) & (over.at[3] > 0);
    }
    put(result.sites, result.count, &site);
    result.count += !bits_of(beaten);
  }
  if (result.count) pad(result.sites, result.count);
  return result;
}

typedef struct { int tail, head; } Pair;

/* Where one site and a rival are equally near, and the site's excess at the vertices. */
INLINE const Cut *bisector(const Diagram *d, Excess *row, int rival, double *values) {
  int signs = 0;
  for (int v = 0; v < 4; v++) signs |= ((values[v] = *of_rival(row, rival, v)) > 0) << v;
  return &d->batch.slices[signs];
}

INLINE int visible_pairs(const Diagram *d, Excess *rows, int count, int blocks, Pair *restrict pairs) {
  int found = 0;
  for (int k = 1; k < count; k++)
    for (int l = 0; l < k; l++) {
      double values[4];
      const Cut *slice = bisector(d, rows + k * blocks, l, values);
      pairs[found] = (Pair){k, l};
      found += (slice->count > 0) & !is_hidden(slice, values, rows + k * blocks, blocks);
    }
  return found;
}

INLINE void add_bisector(Diagram *d, Excess *rows, Pair ends, uint64_t likely) {
  Batch *batch = &d->batch;
  Excess *of_tail = rows + ends.tail * batch->blocks, *of_head = rows + ends.head * batch->blocks;
  Excess *row = row_in(batch, batch->count);
  Polygon *p = polygon_in(batch, batch->count++);
  double at[4];
  const Cut *slice = bisector(d, of_tail, ends.head, at);
  make_cut(slice, UNIT, &(Corners){.at = {at[0], at[1], at[2], at[3]}}, p);
  p->likely = likely;
  p->is_complete = 0;
  p->labels[0] = ends.tail;
  p->labels[1] = ends.head;
  /* On the interface either end will do; the nearer one cuts at the better angle. */
  for (int b = 0; b < batch->blocks; b++)
    for (int v = 0; v < 4; v++)
      row[b].at[v] = CHOOSE(of_tail[b].distance < of_head[b].distance, of_tail[b].at[v], of_head[b].at[v]);
}

INLINE void record_interface(Diagram *d, const Simplex *s, const Polygon *p, const Site *tail, const Site *head) {
  Interface e = {tail->id, head->id, {0}, measure(s, p, NULL)};
  subtract(head->x, tail->x, e.offset);
  if (s->metric) { /* The normal is along G d. The area is that of the projection along the offset d. */
    double lowered[3];
    for (int i = 0; i < 3; i++) lowered[i] = dot(s->metric + 3 * i, e.offset);
    e.area *= dot(lowered, e.offset) / sqrt(dot(e.offset, e.offset) * dot(lowered, lowered));
  }
  if (e.area > 0 && !d->failed) add_interface(d, &e);
}

static void measure_interfaces(Diagram *d, const Simplex *s, const Candidates *list) {
  enum { AT_ONCE = 64 }; /* Enough polygons to hide latency, and few enough for the cache. */
  Batch *batch = &d->batch;
  const int count = list->count, blocks = batch->blocks = blocks_of(count);
  Site *sites = reserve(&d->sites, count, sizeof *sites, &d->failed);
  Excess *rows = reserve(&d->excesses, (int64_t)count * blocks, sizeof *rows, &d->failed);
  Pair *pairs = reserve(&d->indices, (int64_t)count * count / 2 + 1, sizeof *pairs, &d->failed);
  uint64_t *adjacent = reserve(&d->adjacent, count, sizeof *adjacent, &d->failed);
  if (d->failed) return;
  for (int k = 0; k < count; k++) {
    sites[k] = site_in(list->sites, k);
    for (int b = 0; b < blocks; b++) excess(s, 4, &sites[k], &list->sites[b], &rows[k * blocks + b]);
    adjacent[k] = 0;
  }
  /* A constant number of blocks lets the compiler unroll the usual cases. */
  const int usual = 24 / LANES;
  const int found = blocks == usual       ? visible_pairs(d, rows, count, usual, pairs)
                    : blocks == usual - 1 ? visible_pairs(d, rows, count, usual - 1, pairs)
                                          : visible_pairs(d, rows, count, blocks, pairs);
  /* An interface is bounded by the sites that meet both its ends. */
  for (const Pair *ends = pairs; ends < pairs + found && count <= 64; ends++) {
    adjacent[ends->tail] |= (uint64_t)1 << ends->head;
    adjacent[ends->head] |= (uint64_t)1 << ends->tail;
  }
  for (int done = 0; done < found;) {
    batch->count = 0;
    if (!has_room(batch, AT_ONCE)) return;
    for (; done < found && batch->count < AT_ONCE; done++) {
      const int k = pairs[done].tail, l = pairs[done].head, tail = sites[k].id < sites[l].id ? k : l, head = k + l - tail;
      if (sites[k].id == sites[l].id) continue;
      if (d->table) __builtin_prefetch(&d->table[first_slot(d, sites[tail].id, sites[head].id) & (d->table_size - 1)]);
      add_bisector(d, rows, (Pair){tail, head}, adjacent[k] & adjacent[l]);
    }
    clip_all(batch);
    for (const Polygon *p = polygon_in(batch, 0); p < polygon_in(batch, batch->count); p++)
      if (p->count) record_interface(d, s, p, &sites[p->labels[0]], &sites[p->labels[1]]);
  }
}

/* Gram-Schmidt: v - (v·d / d·d) d. */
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

/* Fills the batch with each candidate's region of one side of a cell. Returns 0 if there is no room. */
INLINE int divide_side(Batch *batch, const Simplex *s, const Candidates *list, int side) {
  batch->count = 0;
  batch->blocks = blocks_of(list->count);
  if (!has_room(batch, list->count)) return 0;
  for (int k = 0; k < list->count; k++) add_region(batch, s, list->sites, k, side, 1);
  clip_all(batch);
  return 1;
}

static void measure_boundary(Diagram *d, int64_t cell, int side) {
  const Candidates *list = &d->candidates[cell];
  const Simplex s = simplex_of(d, cell, d->sides + side * d->dim, d->dim);
  Batch *batch = &d->batch;
  if (!divide_side(batch, &s, list, side)) return;
  BoundaryFace face = {.host = cell, .facet = d->facet_of_side[side]};
  const Site inside = site_in(list->sites, 0);
  outward_normal(&s, inside.x, face.normal);
  for (const Polygon *p = polygon_in(batch, 0); p < polygon_in(batch, batch->count); p++) {
    if (!p->count) continue;
    const Site site = site_in(list->sites, p->labels[0]);
    face.cell = site.id;
    face.area = measure(&s, p, face.centre);
    for (int i = 0; i < 3; i++) {
      face.arm[i] = (s.vertex[0][i] - site.x[i]) + face.centre[i];
      face.centre[i] += s.vertex[0][i];
    }
    if (face.area > 0) append(&d->boundary, &face, sizeof face, &d->failed);
  }
}

/* A part of a facet, whose normal leads from one site's region to the other's. Projected along their offset, it is
 * negative where both cells have counted the bisector. Each of the two cells adds half of it. */
static void record_step(Diagram *d, double area, const double *normal, const Site *from, const Site *to) {
  const Site *tail = from->id < to->id ? from : to, *head = from->id < to->id ? to : from;
  Interface e = {tail->id, head->id};
  subtract(head->x, tail->x, e.offset);
  e.area = (tail == from ? area : -area) / 2 * dot(normal, e.offset) / sqrt(dot(e.offset, e.offset));
  if (!d->failed) add_interface(d, &e);
}

/* Where two cells' metrics disagree on the nearest site, their facet is itself an interface. Without such steps,
 * a bisector that runs along the facet would be lost, or counted twice. */
static void measure_steps(Diagram *d, int64_t cell, int side) {
  const Candidates *list = &d->candidates[cell];
  const Simplex here = simplex_of(d, cell, d->sides + side * d->dim, d->dim);
  Simplex beyond = here;
  beyond.metric += 9 * (1 + d->facet_of_side[side]);
  if (!memcmp(here.metric, beyond.metric, 9 * sizeof(double))) return;
  Batch *batch = &d->batch;
  if (!divide_side(batch, &here, list, side)) return;
  double normal[3];
  const Site inside = site_in(list->sites, 0);
  outward_normal(&here, inside.x, normal);
  const int regions = batch->count;
  for (int l = 0; l < list->count && has_room(batch, regions + 1); l++) {
    /* Cut the region of l beyond the facet out of each region on this side. */
    const Site to = site_in(list->sites, l);
    add_region(batch, &beyond, list->sites, l, side, 1);
    for (int r = 0; r < regions && batch->count > regions && has_room(batch, 1); r++) {
      const Site from = site_in(list->sites, polygon_in(batch, r)->labels[0]);
      if (!polygon_in(batch, r)->count || from.id == to.id) continue;
      *polygon_in(batch, regions + 1) = *polygon_in(batch, r);
      memcpy(row_in(batch, regions + 1), row_in(batch, regions), batch->blocks * sizeof(Excess));
      clip_by_search(batch, batch->count++);
      for (; batch->count > regions + 1; batch->count--) {
        const Polygon *p = polygon_in(batch, batch->count - 1);
        if (p->count) record_step(d, measure(&here, p, NULL), normal, &from, &to);
      }
    }
    batch->count = regions;
  }
}

void diagram_measure(Diagram *d) {
  for (int64_t cell = 0; cell < d->cells && !d->failed; cell++) {
    Candidates *list = &d->candidates[cell];
    for (int i = 0; i < d->simplex_count; i++) {
      const Simplex s = simplex_of(d, cell, d->simplices + i * (d->dim + 1), d->dim + 1);
      const Candidates near = d->simplex_count == 1 && list->count <= FEW ? *list : contenders(d, &s, list);
      measure_interfaces(d, &s, &near);
    }
    for (int side = 0; side < d->side_count; side++) {
      if (d->neighbours[facet_of(d, cell, side)] < 0) measure_boundary(d, cell, side);
      else if (d->metrics) measure_steps(d, cell, side);
    }
    release(d, list);
  }
  free(d->first_sites.memory);
  d->first_sites.memory = NULL;
}

/* ---- Life cycle ---- */

Diagram *diagram_create(int64_t dim, int64_t cells, int64_t first, const double *centroids,
                        int64_t nodes_per_cell, const double *nodes, int64_t facets, const int64_t *neighbours,
                        const double *shifts, const double *metrics, int64_t simplex_count, const int64_t *simplices,
                        int64_t side_count, const int64_t *sides, const int64_t *facet_of_side) {
  Diagram *d = malloc(sizeof *d);
  *d = (Diagram){dim, cells, first, nodes_per_cell, facets, simplex_count, side_count, nodes, shifts, metrics,
                 neighbours, simplices, sides, facet_of_side, calloc(cells + 1, sizeof(Candidates))};
  prepare_batch(&d->batch, dim + 1, &d->failed);
  grow(&d->first_sites, cells * usual_blocks(d) * sizeof(Rivals), &d->failed);
  if (!d->candidates || d->failed) { d->failed = 1; d->cells = 0; }
  for (int64_t cell = 0; cell < d->cells; cell++) {
    const double *x = centroids + 3 * cell;
    d->candidates[cell].sites = (Rivals *)d->first_sites.rows + cell * usual_blocks(d);
    d->candidates[cell].capacity = LANES * usual_blocks(d);
    add_candidate(d, &d->candidates[cell], &(Site){{x[0], x[1], x[2]}, first + cell});
  }
  return d;
}

int64_t diagram_failed(Diagram *d) { return d->failed; }
int64_t diagram_take_offers(Diagram *d, Offer *out) { return take(&d->offers, out, sizeof *out); }
int64_t diagram_take_boundary(Diagram *d, BoundaryFace *out) { return take(&d->boundary, out, sizeof *out); }

int64_t diagram_take_interfaces(Diagram *d, Interface *out) {
  if (out && d->table) memset(d->table, 0, d->table_size * sizeof *d->table);
  return take(&d->interfaces, out, sizeof *out);
}

void diagram_destroy(Diagram *d) {
  for (int64_t cell = 0; cell < d->cells; cell++) release(d, &d->candidates[cell]);
  const Buffer buffers[] = {d->first_sites, d->offers,  d->interfaces, d->boundary,       d->sites,      d->rivals,
                            d->excesses,    d->indices, d->adjacent,   d->batch.polygons, d->batch.rows, d->batch.queue};
  for (size_t i = 0; i < sizeof buffers / sizeof *buffers; i++) free(buffers[i].memory);
  free(d->candidates);
  free(d->table);
  free(d);
}
