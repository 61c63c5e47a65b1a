/* The positivity limiter's sets on one rank.
 *
 * Every negative cell starts a set. In each round, all sets whose mean is not yet positive take in
 * the next ring of neighbours at once, and sets that meet become one. No set goes before another,
 * so the outcome depends neither on the numbering of the cells nor on the partition. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>

static const double ROUND_OFF = 1e-13; /* This margin keeps the order of summation from deciding a tie. */

/* What is known of a set; limiter.py adds these up over the ranks. Zeros are crossed but not counted. */
typedef struct { double sum, magnitude, weight, count, least; } Totals;

typedef struct {
  Totals local, whole;
  int64_t parent, first, last, round; /* first and last are members: the ring not yet grown from */
  int is_shared;
} Set;

typedef struct { int64_t cell, set, next; } Member;

typedef struct {
  int64_t size, set_count, member_count, active_count, request_count, round;
  const int64_t *starts;
  const int32_t *neighbours;
  const double *weights, *scales;
  double *values;
  int64_t *set_of; /* one more than the set that took each cell, or zero */
  int64_t *active, *rings;
  Set *sets;
  Member *members;
  int64_t (*requests)[2]; /* a ghost cell, and the set that wants it */
} Limiter;

static int64_t root(Limiter *l, int64_t set) {
  while (l->sets[set].parent != set) set = l->sets[set].parent = l->sets[l->sets[set].parent].parent;
  return set;
}

static int is_deficient(const Totals *t) { return t->sum <= ROUND_OFF * t->magnitude; }

static const Totals *totals_of(const Set *set) { return set->is_shared ? &set->whole : &set->local; }

static void join_rings(Limiter *l, Set *set, int64_t first, int64_t last) {
  if (first < 0) return;
  if (set->first < 0) set->first = first;
  else l->members[set->last].next = first;
  set->last = last;
}

static void take(Limiter *l, int64_t index, int64_t cell) {
  Set *set = &l->sets[index];
  double value = l->scales ? l->scales[cell] * l->values[cell] : l->values[cell];
  double weight = l->weights ? l->weights[cell] : 1;
  l->set_of[cell] = index + 1;
  l->members[l->member_count] = (Member){cell, index, -1};
  join_rings(l, set, l->member_count, l->member_count);
  l->member_count++;
  if (value == 0) return;
  set->local.sum += weight * value;
  set->local.magnitude += weight * fabs(value);
  set->local.weight += weight;
  set->local.count++;
  set->local.least = fmin(set->local.least, value);
}

static int64_t start_set(Limiter *l, int64_t cell) {
  int64_t index = l->set_count++;
  l->sets[index] = (Set){.parent = index, .first = -1, .round = -1};
  take(l, index, cell);
  return index;
}

static void merge(Limiter *l, int64_t kept, int64_t dropped) {
  if (kept == dropped) return;
  Set *a = &l->sets[kept], *b = &l->sets[dropped];
  b->parent = kept;
  a->is_shared |= b->is_shared;
  a->local = (Totals){a->local.sum + b->local.sum, a->local.magnitude + b->local.magnitude,
                      a->local.weight + b->local.weight, a->local.count + b->local.count,
                      fmin(a->local.least, b->local.least)};
  join_rings(l, a, b->first, b->last);
}

/* Keep active only the sets that must and can grow, each once. Returns how many there are. */
int64_t limiter_review(Limiter *l) {
  int64_t count = 0;
  l->round++;
  for (int64_t i = 0; i < l->active_count; i++) {
    int64_t index = root(l, l->active[i]);
    Set *set = &l->sets[index];
    if (set->round != l->round && is_deficient(totals_of(set)) && set->first >= 0) l->active[count++] = index;
    set->round = l->round;
  }
  return l->active_count = count;
}

/* One round. Returns the number of requests for ghost cells. */
int64_t limiter_grow(Limiter *l) {
  l->request_count = 0;
  for (int64_t i = 0; i < l->active_count; i++) {
    Set *set = &l->sets[l->active[i]];
    l->rings[i] = set->first;
    set->first = -1;
  }
  for (int64_t i = 0; i < l->active_count; i++)
    for (int64_t member = l->rings[i]; member >= 0; member = l->members[member].next) {
      int64_t cell = l->members[member].cell, index = root(l, l->active[i]);
      for (int64_t k = l->starts[cell]; k < l->starts[cell + 1]; k++) {
        int64_t other = l->neighbours[k];
        if (other >= l->size) {
          l->requests[l->request_count][0] = other;
          l->requests[l->request_count++][1] = index;
        } else if (l->set_of[other]) merge(l, index, root(l, l->set_of[other] - 1));
        else take(l, index, other);
      }
    }
  return l->request_count;
}

/* Without other ranks, all rounds can run here. */
void limiter_grow_alone(Limiter *l) {
  while (limiter_review(l)) limiter_grow(l);
}

/* Replace cells that other ranks ask for with the sets that hold them, starting sets where needed. */
void limiter_grant(Limiter *l, int64_t count, int64_t *cells) {
  for (int64_t i = 0; i < count; i++) cells[i] = l->set_of[cells[i]] ? l->set_of[cells[i]] - 1 : start_set(l, cells[i]);
}

void limiter_roots(Limiter *l, int64_t count, int64_t *sets) {
  for (int64_t i = 0; i < count; i++) sets[i] = root(l, sets[i]);
}

void limiter_local_totals(Limiter *l, int64_t count, const int64_t *roots, Totals *totals) {
  for (int64_t i = 0; i < count; i++) totals[i] = l->sets[roots[i]].local;
}

void limiter_set_whole_totals(Limiter *l, int64_t count, const int64_t *roots, const Totals *totals) {
  for (int64_t i = 0; i < count; i++) {
    l->sets[roots[i]].whole = totals[i];
    l->sets[roots[i]].is_shared = 1;
    l->active[l->active_count++] = roots[i];
  }
}

/* The most negative sum of any set, beyond round-off; zero if there is none. */
double limiter_deficit(Limiter *l) {
  double deficit = 0;
  for (int64_t index = 0; index < l->set_count; index++) {
    const Totals *t = totals_of(&l->sets[root(l, index)]);
    if (t->sum < -ROUND_OFF * t->magnitude) deficit = fmin(deficit, t->sum);
  }
  return deficit;
}

/* Linear scaling about the mean: θc + (1 - θ) mean with θ = mean / (mean - least).
 * It is written as θ(c - least), so that it cannot round below zero.
 * The report is the number of cells changed, the mass moved, and the largest set. */
void limiter_apply(Limiter *l, const double *volumes, double *report) {
  for (int64_t m = 0; m < l->member_count; m++) {
    int64_t cell = l->members[m].cell;
    const Totals *t = totals_of(&l->sets[root(l, l->members[m].set)]);
    double old = l->values[cell], scale = l->scales ? l->scales[cell] : 1;
    if (old == 0) continue;
    double theta = t->sum > 0 ? t->sum / (t->sum - t->least * t->weight) : 0;
    l->values[cell] = theta * (scale * old - t->least) / scale;
    report[0]++;
    report[1] += volumes[cell] * fabs(l->values[cell] - old) / 2;
    report[2] = fmax(report[2], t->count);
  }
}

/* For each cell the set that holds it, or -1. */
void limiter_labels(Limiter *l, int64_t *labels) {
  for (int64_t cell = 0; cell < l->size; cell++) labels[cell] = l->set_of[cell] ? root(l, l->set_of[cell] - 1) : -1;
}

void limiter_destroy(Limiter *l) {
  free(l->set_of);
  free(l->active);
  free(l->rings);
  free(l->sets);
  free(l->members);
  free(l);
}

/* The arrays could hold every cell, but only the pages that the sets touch are ever mapped. */
Limiter *limiter_create(int64_t size, const int64_t *starts, const int32_t *neighbours, const double *weights,
                        const double *scales, double *values, int64_t (*requests)[2], int64_t seed_count,
                        const int64_t *seeds) {
  Limiter *l = malloc(sizeof *l);
  *l = (Limiter){.size = size, .starts = starts, .neighbours = neighbours, .weights = weights, .scales = scales,
                 .values = values, .requests = requests, .set_of = calloc(size + 1, sizeof(int64_t)),
                 .active = malloc((2 * size + 1) * sizeof(int64_t)), .rings = malloc((size + 1) * sizeof(int64_t)),
                 .sets = malloc((size + 1) * sizeof(Set)), .members = malloc((size + 1) * sizeof(Member))};
  if (!(l->set_of && l->active && l->rings && l->sets && l->members)) {
    limiter_destroy(l);
    return NULL;
  }
  for (int64_t i = 0; i < seed_count; i++) l->active[l->active_count++] = start_set(l, seeds[i]);
  return l;
}
