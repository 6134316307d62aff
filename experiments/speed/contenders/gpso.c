/* GPSO() on the sphere, in loops that the compiler vectorises. Only the benchmark uses it.
 *
 * It does the library's work per coordinate: three words from the same mixer, the move, the
 * mutation, the perturbation and the box. Threads share the runs, or the particles of a single run.
 */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

typedef struct { uint32_t a, b; } Key;

typedef struct {
    int population, dimensions;
    double bound, *position, *velocity, *personal_best, *value, *best_value;
} Swarm;

static inline uint32_t mix(Key key, uint32_t index) {
    uint32_t x = key.a + index * 0x9E3779B9u;
    x = (x ^ (x >> 16)) * 0x7FEB352Du + key.b;
    x = (x ^ (x >> 15)) * 0x846CA68Bu;
    return x ^ (x >> 16);
}

static inline Key derive(Key key, uint32_t index) {
    return (Key){mix(key, index), mix((Key){~key.b, key.a}, index)};
}

static inline double *row(const Swarm *swarm, double *array, int particle) {
    return array + (size_t)particle * swarm->dimensions;
}

/* The personal bests of `count` different particles, none of them `excluded`. */
static void donors(const Swarm *swarm, Key key, int count, int excluded, const double **rows) {
    for (uint32_t found = 0, draw = 0; found < count; draw++) {
        int particle = (uint64_t)mix(key, draw) * swarm->population >> 32;
        int fresh = particle != excluded;
        rows[found] = row(swarm, swarm->personal_best, particle);
        for (int earlier = 0; earlier < found; earlier++) fresh &= rows[earlier] != rows[found];
        found += fresh;
    }
}

static void scatter(Swarm *swarm, int particle, Key key) {
    double *x = row(swarm, swarm->position, particle), *v = row(swarm, swarm->velocity, particle);
    double bound = swarm->bound, sum = 0;
    Key coarse = derive(key, 0), fine = derive(key, 1);
#pragma omp simd reduction(+ : sum)
    for (int j = 0; j < swarm->dimensions; j++) {
        x[j] = bound * 0x1p-31 * ((int32_t)mix(coarse, j) + 0x1p-32 * (int32_t)mix(fine, j));
        v[j] = 0;
        sum += x[j] * x[j];
    }
    swarm->value[particle] = sum;
    swarm->best_value[particle] = INFINITY;
}

static void move(Swarm *swarm, int particle, int leader, double inertia, double rate, Key key) {
    const double *rows[5];
    donors(swarm, derive(key, 3), 3, -1, rows);
    donors(swarm, derive(key, 4), 2, particle, rows + 3);
    const double *a = rows[0], *b = rows[1], *c = rows[2], *d = rows[3], *e = rows[4];
    const double *p = row(swarm, swarm->personal_best, particle);
    const double *g = row(swarm, swarm->personal_best, leader);
    double *x = row(swarm, swarm->position, particle), *v = row(swarm, swarm->velocity, particle);
    double mutation = 0x1p-31 / rate, perturbation = 0x1p-31 * 5 * swarm->dimensions;
    double bound = swarm->bound, sum = 0;
    Key pulls = derive(key, 0), mutates = derive(key, 1), perturbs = derive(key, 2);
#pragma omp simd reduction(+ : sum)
    for (int j = 0; j < swarm->dimensions; j++) {
        uint32_t bits = mix(pulls, j);
        double r1 = ((int32_t)(bits >> 16) + 0.5) * 0x1p-16;
        double r2 = ((int32_t)(bits & 0xFFFF) + 0.5) * 0x1p-16;
        /* An event happens where its draw is below 1, and the draw is then its factor. */
        double r3 = (int32_t)(mix(mutates, j) >> 1) * mutation;
        double r4 = (int32_t)(mix(perturbs, j) >> 1) * perturbation;
        double speed = inertia * v[j] + 2 * r1 * (p[j] - x[j]) + 2 * r2 * (g[j] - x[j]);
        double mutant = a[j] + 2 * r3 * (b[j] - c[j]), nudge = r4 * (d[j] - e[j]);
        double y = r3 < 1 ? mutant : x[j] + speed;
        y += r4 < 1 ? nudge : 0;
        y = y > -bound ? y : -bound;
        y = y < bound ? y : bound;
        v[j] = speed;
        x[j] = y;
        sum += y * y;
    }
    swarm->value[particle] = sum;
}

static void keep_if_better(Swarm *swarm, int particle) {
    if (swarm->value[particle] > swarm->best_value[particle]) return;
    swarm->best_value[particle] = swarm->value[particle];
    memcpy(row(swarm, swarm->personal_best, particle), row(swarm, swarm->position, particle),
           swarm->dimensions * sizeof(double));
}

static double search(Swarm *swarm, Key key, int iterations, int threads) {
    int leader = 0;
    for (int t = 0; t <= iterations; t++) {
        double progress = (double)t / iterations;
        double inertia = (cos(20 * M_PI * progress) + 1) / 2, rate = 0.01 + 0.09 * progress;
        Key step = derive(key, t);
#pragma omp parallel num_threads(threads)
        {
#pragma omp for
            for (int i = 0; i < swarm->population; i++) {
                if (t) move(swarm, i, leader, inertia, rate, derive(step, i));
                else scatter(swarm, i, derive(step, i));
            }
#pragma omp for nowait
            for (int i = 0; i < swarm->population; i++) keep_if_better(swarm, i);
        }
        for (int i = 0; i < swarm->population; i++)
            if (swarm->best_value[i] < swarm->best_value[leader]) leader = i;
    }
    return swarm->best_value[leader];
}

void gpso(int seed, int threads, int runs, int population, int dimensions, int iterations,
          double bound, double *best) {
    Key key = derive((Key){0x243F6A88u, 0x85A308D3u}, seed);
    size_t size = (size_t)population * dimensions;
#pragma omp parallel num_threads(runs > 1 ? threads : 1)
    {
        double *memory = malloc((3 * size + 2 * population) * sizeof(double));
        if (!memory) abort();
        Swarm swarm = {population, dimensions, bound, memory, memory + size, memory + 2 * size,
                       memory + 3 * size, memory + 3 * size + population};
#pragma omp for schedule(dynamic)
        for (int run = 0; run < runs; run++)
            best[run] = search(&swarm, derive(key, run), iterations, runs > 1 ? 1 : threads);
        free(memory);
    }
}
