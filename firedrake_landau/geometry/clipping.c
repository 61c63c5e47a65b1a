/* The parts of a simplex that are nearer to one site than to its rivals, for voronoi.c.
 *
 * Bisectors often lie exactly on facets. Polygons are therefore clipped in barycentric coordinates,
 * from values at the mesh's vertices that neighbouring cells compute identically. Both sides of a
 * facet then agree on who owns such an interface, and no coordinate has to be perturbed.
 *
 * Which corners a cut removes cannot be predicted, so the loops look that up in a table instead of
 * branching, and write each result whether or not they then count it. */

typedef struct { double x[3]; int64_t id; } Site;
typedef struct { int count, is_periodic; const double *metric, *vertex[4]; } Simplex; /* spare vertices repeat the first */
typedef struct { Lanes x[3], id; } Rivals; /* sites, side by side; spare lanes are too far away to matter */
typedef struct { Lanes at[4], distance; } Excess; /* of one site over such rivals: at each vertex, and |a - b|² */

/* FAR is beyond any mesh, and can still be raised to the fourth power. TIE is below the round-off of any excess. */
static const double FAR = 1e60, TIE = 1e-40;
enum { FEW = 32 }; /* More rivals than this are worth searching and sifting. */

/* ---- Sites ---- */

INLINE int blocks_of(int count) { return (count + LANES - 1) / LANES; }

INLINE Site site_in(const Rivals *sites, unsigned k) {
  const double *lane = (const double *)&sites[k / LANES] + k % LANES;
  return (Site){{lane[0], lane[LANES], lane[2 * LANES]}, (int64_t)lane[3 * LANES]};
}

INLINE void put(Rivals *sites, unsigned k, const Site *site) {
  double *lane = (double *)&sites[k / LANES] + k % LANES;
  for (int i = 0; i < 3; i++) lane[i * LANES] = site->x[i];
  lane[3 * LANES] = site->id;
}

/* Make spare the lanes that follow so many sites in the last block. */
INLINE void pad(Rivals *sites, int count) {
  Lanes place, far = (Lanes){0} + FAR;
  for (int lane = 0; lane < LANES; lane++) place[lane] = lane;
  Rivals *last = &sites[(count - 1) / LANES];
  const Mask is_spare = place > (double)((count - 1) % LANES);
  for (int i = 0; i < 3; i++) last->x[i] = CHOOSE(is_spare, far, last->x[i]);
  last->id = CHOOSE(is_spare, far, last->id);
}

INLINE Lanes dots(const Lanes *a, const Lanes *b) { return FUSED(a[2], b[2], FUSED(a[1], b[1], a[0] * b[0])); }

/* |v - a|² - |v - b|² at each vertex v. It is exactly antisymmetric in a and b, and zero only if they are the same. */
INLINE void excess(const Simplex *s, int vertices, const Site *a, const Rivals *b, Excess *restrict result) {
  const Lanes plain[3] = {b->x[0] - a->x[0], b->x[1] - a->x[1], b->x[2] - a->x[2]};
  const double *metric = s->metric;
  Lanes step[3] = {plain[0], plain[1], plain[2]}, sums[3];
  for (int i = 0; i < 3 && metric; i++)
    step[i] = metric[3 * i] * plain[0] + metric[3 * i + 1] * plain[1] + metric[3 * i + 2] * plain[2];
  result->distance = dots(plain, plain);
  /* Periodic copies of one site are ordered by position. So are all sites in a metric, where ties affect the weights. */
  Lanes order = metric ? (Lanes){0} : b->id - (double)a->id;
  for (int i = 0; i < 3 && (s->is_periodic || metric); i++) order = CHOOSE(order == 0, plain[i], order);
  Lanes tie = TIE * (metric ? dots(step, step) : result->distance);
  tie = CHOOSE(order > 0, -tie, tie);
  for (int v = 0; v < vertices; v++) {
    for (int i = 0; i < 3; i++) sums[i] = (s->vertex[v][i] - a->x[i]) + (s->vertex[v][i] - b->x[i]);
    result->at[v] = dots(step, sums) + tie;
  }
  if (vertices < 4) result->at[3] = result->at[0];
}

INLINE double *of_rival(Excess *row, unsigned rival, int vertex) {
  return (double *)&row[rival / LANES].at[vertex] + rival % LANES;
}

/* ---- Cuts: how to make new corners from old ones, given the signs of a linear function at those ---- */

/* A new corner is `inside`, or else the zero between it and `outside` if its bit in `crossings` is set. */
typedef struct { uint8_t inside[CORNERS], outside[CORNERS], crossings, count; } Cut;

static void add_corner(Cut *cut, int inside, int outside) {
  /* Spare places repeat the first corner. */
  for (int c = cut->count; c < CORNERS && (c == cut->count || !cut->count); c++) {
    cut->inside[c] = inside;
    cut->outside[c] = outside;
    cut->crossings = (cut->crossings & ~(1 << c)) | (inside != outside) << c;
  }
  cut->count++;
}

/* Sutherland-Hodgman: the part of a segment or a convex polygon where the function is not positive. */
static Cut clip_with(int corners, unsigned positive) {
  Cut cut = {{0}};
  for (int c = 0, last = corners - 1; c < corners; last = c++) {
    const int is_outside = positive >> c & 1;
    if (is_outside != (positive >> last & 1) && (corners > 2 || c))
      add_corner(&cut, is_outside ? last : c, is_outside ? c : last);
    if (!is_outside) add_corner(&cut, c, c);
  }
  return cut;
}

/* The function's zero set in a simplex, with its corners in order. */
static Cut slice_with(int vertices, unsigned positive) {
  int inside[4], outside[4], insides = 0, outsides = 0;
  for (int v = 0; v < vertices; v++) {
    if (positive >> v & 1) outside[outsides++] = v;
    else inside[insides++] = v;
  }
  Cut cut = {{0}};
  for (int i = 0; i < insides; i++)
    for (int j = 0; j < outsides; j++) add_corner(&cut, inside[i], outside[i % 2 ? outsides - 1 - j : j]);
  return cut;
}

/* Whether one rival is the nearer at all corners of a slice. That settles most pairs, without a division. */
INLINE int is_hidden(const Cut *slice, const double *values, const Excess *row, int blocks) {
  unsigned hidden = 0;
  for (int b = 0; b < blocks; b++) {
    Mask everywhere = ~(Mask){0};
    for (int c = 0; c < 4; c++) {
      int inside = slice->inside[c], outside = slice->outside[c];
      everywhere &= values[outside] * row[b].at[inside] > values[inside] * row[b].at[outside];
    }
    hidden |= bits_of(everywhere);
    if (blocks > FEW / LANES && hidden) break;
  }
  return hidden != 0;
}

/* ---- Polygons ---- */

typedef struct {
  Corners weight[4]; /* barycentric coordinates */
  Corners values; /* of the function that is about to cut it */
  const Cut *cut;
  uint64_t likely; /* marks rivals to clip by first, which only saves the search for them */
  int is_complete; /* whether no others can cut it */
  int count, labels[2];
} Polygon;

/* Polygons are clipped together, so that the processor can work on several at once. Each has a row of excesses. */
typedef struct {
  Buffer polygons, rows, queue;
  int count, blocks, *failed;
  Cut clips[2 << CORNERS], slices[16]; /* by the signs, which for clips follow a leading one */
} Batch;

static const Corners UNIT[4] = {{.at = {1}}, {.at = {0, 1}}, {.at = {0, 0, 1}}, {.at = {0, 0, 0, 1}}};

static void prepare_batch(Batch *batch, int vertices, int *failed) {
  batch->failed = failed;
  for (int corners = 2; corners <= CORNERS; corners++)
    for (int signs = 0; signs < 1 << corners; signs++) batch->clips[1 << corners | signs] = clip_with(corners, signs);
  for (int signs = 0; signs < 16; signs++) batch->slices[signs] = slice_with(vertices, signs);
}

INLINE Polygon *polygon_in(const Batch *batch, int index) { return (Polygon *)batch->polygons.rows + index; }

INLINE Excess *row_in(const Batch *batch, int index) { return (Excess *)batch->rows.rows + (int64_t)index * batch->blocks; }

INLINE int has_room(Batch *batch, int more) {
  reserve(&batch->polygons, batch->count + more, sizeof(Polygon), batch->failed);
  reserve(&batch->rows, (int64_t)(batch->count + more) * batch->blocks, sizeof(Excess), batch->failed);
  reserve(&batch->queue, batch->count + more, sizeof(int), batch->failed);
  return !*batch->failed;
}

INLINE void make_cut(const Cut *cut, const Corners *weight, const Corners *values, Polygon *result) {
  Lanes moved[4][PARTS];
  for (int h = 0; h < PARTS; h++) {
    const uint8_t *in = cut->inside + h * LANES, *out = cut->outside + h * LANES;
    const Lanes below = filled(picked(values, in), cut->crossings >> h * LANES, 0);
    const Lanes above = filled(picked(values, out), cut->crossings >> h * LANES, 1), scale = 1 / (above - below);
    for (int v = 0; v < 4; v++)
      moved[v][h] = FUSED(above * scale, picked(&weight[v], in), -below * scale * picked(&weight[v], out));
  }
  for (int v = 0; v < 4; v++)
    for (int h = 0; h < PARTS; h++) result->weight[v].part[h] = moved[v][h];
  result->count = cut->count;
}

INLINE void find_cut(const Batch *batch, Polygon *p, Excess *row, int rival) {
  const unsigned lead = 1 << p->count;
  unsigned signs = 0;
  for (int h = 0; h < PARTS; h++) {
    Lanes values = *of_rival(row, rival, 0) * p->weight[0].part[h];
    for (int v = 1; v < 4; v++) values = FUSED(*of_rival(row, rival, v), p->weight[v].part[h], values);
    p->values.part[h] = values;
    signs |= positive_lanes(values) << h * LANES;
  }
  p->cut = &batch->clips[lead | (signs & (lead - 1))];
}

/* Make the cut that was found, and clear that rival's excess. Returns 0 if it would leave too many corners. */
INLINE int clip(Polygon *p, Excess *row, int rival) {
  if (p->cut->count > CORNERS) return 0;
  make_cut(p->cut, p->weight, &p->values, p);
  for (int v = 0; v < 4; v++) *of_rival(row, rival, v) = 0;
  return 1;
}

/* Move half of a polygon to the end of the batch, and return its index. */
static int halve(Batch *batch, int index) {
  Polygon *first = polygon_in(batch, index), *second = polygon_in(batch, batch->count);
  memcpy(row_in(batch, batch->count), row_in(batch, index), batch->blocks * sizeof(Excess));
  *second = *first;
  Cut front = {{0}}, back = {{0}};
  for (int c = 0; c <= first->count; c++) {
    if (c <= first->count / 2) add_corner(&front, c, c);
    if (c >= first->count / 2) add_corner(&back, c % first->count, c % first->count);
  }
  make_cut(&front, first->weight, &first->values, first);
  make_cut(&back, second->weight, &second->values, second);
  return batch->count++;
}

/* The rival that reaches furthest into the polygon, or -1. */
INLINE int deepest(const Polygon *p, const Excess *row, int blocks) {
  Lanes depth = {0}, block = {0};
  for (int b = 0; b < blocks; b++) {
    Lanes most = depth;
    for (int four = 0; four < p->count; four += 4)
      for (int c = four; c < four + 4; c++) {
        Lanes at = p->weight[0].at[c] * row[b].at[0];
        for (int v = 1; v < 4; v++) at = FUSED(p->weight[v].at[c], row[b].at[v], at);
        most = CHOOSE(at > most, at, most);
      }
    block = CHOOSE(most > depth, (Lanes){0} + (double)b, block);
    depth = most;
  }
  if (!bits_of(depth > 0)) return -1;
  double furthest = 0;
  for (int lane = 0; lane < LANES; lane++) furthest = depth[lane] > furthest ? depth[lane] : furthest;
  const int lane = __builtin_ctz(bits_of(depth == furthest));
  return LANES * (int)block[lane] + lane;
}

static void clip_by_search(Batch *batch, int index) {
  while (polygon_in(batch, index)->count && !*batch->failed) {
    Polygon *p = polygon_in(batch, index);
    const int rival = deepest(p, row_in(batch, index), batch->blocks);
    if (rival < 0) return;
    find_cut(batch, p, row_in(batch, index), rival);
    if (!clip(p, row_in(batch, index), rival) && has_room(batch, 1)) clip_by_search(batch, halve(batch, index));
  }
}

/* Clip each polygon by all its rivals, which uses up its row. Some become empty, and a few are halved. */
static void clip_all(Batch *batch) {
  int *queue = (int *)batch->queue.rows, waiting = 0;
  for (int index = 0; index < batch->count; index++) {
    queue[waiting] = index;
    waiting += polygon_in(batch, index)->likely != 0;
  }
  for (int left = 0; waiting; waiting = left, left = 0) {
    for (int place = 0; place < waiting; place++) {
      Polygon *p = polygon_in(batch, queue[place]);
      find_cut(batch, p, row_in(batch, queue[place]), __builtin_ctzll(p->likely));
    }
    for (int place = 0; place < waiting; place++) {
      const int index = queue[left] = queue[place];
      Polygon *p = polygon_in(batch, index);
      p->is_complete &= clip(p, row_in(batch, index), __builtin_ctzll(p->likely));
      p->likely &= p->likely - 1;
      left += (p->likely != 0) & (p->count != 0);
    }
  }
  for (int index = 0; index < batch->count; index++) {
    queue[waiting] = index;
    waiting += !polygon_in(batch, index)->is_complete & (polygon_in(batch, index)->count != 0);
  }
  for (int place = 0; place < waiting; place++) clip_by_search(batch, ((int *)batch->queue.rows)[place]);
}

/* Add a side, to be cut down to where site k is the nearest, unless one rival is the nearer on all of it.
 * Unless it `is_measured`, any polygon will do for a part that is not empty. */
INLINE void add_region(Batch *batch, const Simplex *side, const Rivals *sites, int k, int label, int is_measured) {
  const Site site = site_in(sites, k);
  Polygon *p = polygon_in(batch, batch->count);
  Excess *row = row_in(batch, batch->count);
  uint64_t lost[3] = {0}; /* at each vertex, to which rivals */
  unsigned beaten = 0;
  for (int b = 0; b < batch->blocks; b++) {
    excess(side, 3, &site, &sites[b], &row[b]);
    unsigned bits[3];
    for (int v = 0; v < 3; v++) lost[v] |= (uint64_t)(bits[v] = positive_lanes(row[b].at[v])) << LANES * b % 64;
    beaten |= bits[0] & bits[1] & bits[2];
  }
  const int is_settled = !is_measured && (!lost[0] | !lost[1] | !lost[2]), has_few = batch->blocks <= FEW / LANES;
  p->is_complete = is_settled | has_few;
  p->likely = has_few & !is_settled ? lost[0] | lost[1] | lost[2] : 0;
  const unsigned corners = (1 << side->count) - 1;
  for (int v = 0; v < 4; v++)
    for (int h = 0; h < PARTS; h++) p->weight[v].part[h] = filled(UNIT[v].part[h], corners >> h * LANES, v == 0);
  p->count = side->count;
  p->labels[0] = k;
  p->labels[1] = label;
  batch->count += !beaten;
}

/* The polygon's measure and, if wanted, its centre relative to the simplex's first vertex. */
INLINE double measure(const Simplex *s, const Polygon *p, double *centre) {
  static const uint8_t FIRST[CORNERS] = {0}, NEXT[CORNERS] = {1, 2, 3, 4, 5, 6, 7, 0};
  Corners x[3];
  for (int i = 0; i < 3; i++)
    for (int h = 0; h < PARTS; h++) {
      Lanes sum = (s->vertex[1][i] - s->vertex[0][i]) * p->weight[1].part[h];
      for (int v = 2; v < 4; v++) sum = FUSED(s->vertex[v][i] - s->vertex[0][i], p->weight[v].part[h], sum);
      x[i].part[h] = sum;
    }
  if (p->count == 2) {
    double along[3];
    for (int i = 0; i < 3; i++) along[i] = x[i].at[1] - x[i].at[0];
    for (int i = 0; i < 3 && centre; i++) centre[i] = (x[i].at[0] + x[i].at[1]) / 2;
    return sqrt(dot(along, along));
  }
  /* A fan of triangles from the first corner. Those of spare corners are empty. */
  Lanes areas = {0}, moments[3] = {{0}}, u[3], w[3];
  for (int h = 0; h < PARTS; h++) {
    for (int i = 0; i < 3; i++) {
      u[i] = x[i].part[h] - picked(&x[i], FIRST);
      w[i] = picked(&x[i], NEXT + h * LANES) - picked(&x[i], FIRST);
    }
    const Lanes n[3] = {u[1] * w[2] - u[2] * w[1], u[2] * w[0] - u[0] * w[2], u[0] * w[1] - u[1] * w[0]};
    const Lanes triangles = roots(dots(n, n)) / 2;
    areas += triangles;
    for (int i = 0; i < 3; i++) moments[i] += triangles * (u[i] + w[i]);
  }
  const double area = sum_of(areas);
  for (int i = 0; i < 3 && centre; i++) centre[i] = area > 0 ? x[i].at[0] + sum_of(moments[i]) / (3 * area) : 0;
  return area;
}
