/* `Points` of points.py in two calls, for a plain trend. For a few points its many steps are mostly Python's overhead. */

#include "routines.h"

enum { NEAREST, INTERPOLATED, STEP, LOGARITHM };
enum { STRIP = 128 }; /* So many points' covariances with the sites stay in the nearest cache. */

/* `readings` holds each one's kind, column and size, and last those of the trend's levels, whose column may be -1. */
typedef struct {
    count d, n, p, all_readings, further_readings, is_root, constants;
    const count *readings, *multipliers;
} Layout;

/* Each array has an entry for each of the batch. The constants are the nugget, the trend's centre, the grid's
 * resolution, d each of the origin and the grid's corner and side, and then those of each reading. */
typedef struct {
    const double *constants, *sizes, *linear, *sites, *factor, *of_runs, *of_basis;
} Arrays;

enum { NUGGET, CENTER, RESOLUTION, ORIGIN };

static Arrays entry_of(const Shape *shape, const Layout *layout, const Arrays *all, count entry) {
    count n = layout->n, p = layout->p, F = features_of(shape);
    return (Arrays){all->constants + entry * layout->constants,
                    all->sizes + entry * shape->terms * sizes_of(shape),
                    all->linear + entry * layout->all_readings * F,
                    all->sites + entry * n * F,
                    all->factor + entry * n * n,
                    all->of_runs + entry * (1 + p) * n,
                    all->of_basis + entry * (1 + p) * p};
}

static count nearest(double x, const double *values, count size) {
    count best = 0;
    for (count i = 1; i < size; i++)
        if (fabs(x - values[i]) < fabs(x - values[best])) best = i;
    return best;
}

/* How many numbers a reading gives. Its size counts its constants. */
static count width_of(const count *reading) { return reading[0] == LOGARITHM ? 1 : reading[2]; }

/* The readings of readings.py. Returns how many of the trend's functions are one there. The others are zero. */
static count read_point(const Layout *layout, const double *constants, const double *x, double *read) {
    const count *reading = layout->readings;
    *read++ = 1;
    for (count k = 0; k < layout->d; k++) *read++ = x[k] - constants[ORIGIN + k];
    constants += ORIGIN + 3 * layout->d;
    for (count r = 0; r < layout->further_readings; r++, read += width_of(reading), constants += reading[2], reading += 3) {
        double value = x[reading[1]], before = 1;
        count size = reading[2], best = reading[0] == NEAREST ? nearest(value, constants, size) : 0;
        for (count i = 0; i < size && reading[0] == NEAREST; i++) read[i] = i == best;
        for (count i = 0; i < size && reading[0] == INTERPOLATED; i++) {
            double ramp = i + 1 < size ? fmin(fmax((value - constants[i]) / (constants[i + 1] - constants[i]), 0), 1) : 0;
            read[i] = before - ramp, before = ramp;
        }
        if (reading[0] == STEP) {
            double h = (value - constants[0]) / constants[1];
            read[0] = h > 0 ? log(h) : constants[2], read[1] = h < 1 ? 1 - h : 0, read[2] = h;
        }
        if (reading[0] == LOGARITHM) {
            double held = fmax(value, constants[0]);
            read[0] = constants[2] + constants[1] * (log(held) + (value - held) / constants[0]) - value;
        }
    }
    return reading[1] < 0 ? 1 : 1 + nearest(x[reading[1]], constants, reading[2]);
}

static void pull_readings(const Layout *layout, const double *constants, const double *x, const double *by, double *by_x) {
    const count *reading = layout->readings;
    memcpy(by_x, by + 1, layout->d * sizeof(double));
    by += 1 + layout->d, constants += ORIGIN + 3 * layout->d;
    for (count r = 0; r < layout->further_readings; r++, by += width_of(reading), constants += reading[2], reading += 3) {
        if (reading[0] == LOGARITHM) by_x[reading[1]] += by[0] * (constants[1] / fmax(x[reading[1]], constants[0]) - 1);
        if (reading[0] != STEP) continue;
        double h = (x[reading[1]] - constants[0]) / constants[1];
        by_x[reading[1]] += ((h > 0 ? by[0] / h : 0) - (h < 1 ? by[1] : 0) + by[2]) / constants[1];
    }
}

static double key_of(const Layout *layout, const double *constants, const double *x) {
    const double *low = constants + ORIGIN + layout->d, *side = low + layout->d;
    uint64_t total = 0;
    for (count k = 0; k < layout->d; k++) {
        double cell = rint((x[k] - low[k]) / side[k] / constants[RESOLUTION]);
        total += (fabs(cell) < 0x1p63 ? (uint64_t)(int64_t)cell : 1ull << 63) * (uint64_t)layout->multipliers[k];
    }
    return (int64_t)total >> 12;
}

/* For m points: the `m x features` features, and the rows of `out`, which are the variance before its floor, the
 * variance, the nugget, the mean, the p unexplained rows, and with `is_whole` the n explained ones. */
int project(count first, count last, const Shape *shape, const Layout *layout, const Arrays *all, count m,
            count entries_of_points, count is_whole, const double *points, double *all_features, double *all_out) {
    count n = layout->n, p = layout->p, d = layout->d, F = features_of(shape), height = 4 + p + (is_whole ? n : 0);
    double *memory = malloc((layout->all_readings + (2 * n + 4 + p) * STRIP) * sizeof(double)), *work = memory;
    if (!memory) return 1;
    double *read = taken(&work, layout->all_readings), *matrix = taken(&work, n * STRIP);
    int failed = 0;
    for (count entry = first; entry < last && !failed; entry++) {
        Arrays own = entry_of(shape, layout, all, entry);
        for (count start = 0; start < m && !failed; start += STRIP) {
            count size = m - start < STRIP ? m - start : STRIP;
            double *raw = work, *variance = raw + size, *nugget = variance + size, *linear = nugget + size;
            double *explained = linear + (1 + p) * size, *features = all_features + (entry * m + start) * F;
            for (count i = 0; i < size; i++) {
                const double *x = points + (entry % entries_of_points * m + start + i) * d;
                count ones = read_point(layout, own.constants, x, read);
                fill_features(shape, layout->is_root, layout->all_readings, read, own.linear, features + i * F);
                if (shape->white) features[i * F + F - 1] = key_of(layout, own.constants, x);
                for (count a = 0; a <= p; a++) {
                    linear[a * size + i] = 0;
                    for (count b = 0; b < ones; b++) linear[a * size + i] += own.of_basis[a * p + b];
                }
            }
            failed = covariances(0, 1, shape, &(Counts){WHOLE, 1, 1, 1, n, size}, own.sizes, own.sites, features, matrix) ||
                     solutions(0, 1, n, size, 0, 1, 1, own.factor, matrix, explained) ||
                     covariances(0, 1, shape, &(Counts){DIAGONAL, 1, 1, 1, size, size}, own.sizes, features, features, raw);
            add_product(1 + p, n, size, own.of_runs, n, 1, explained, linear);
            memset(variance, 0, size * sizeof(double));
            for (count j = 0; j < n; j++)
                for (count i = 0; i < size; i++) variance[i] += explained[j * size + i] * explained[j * size + i];
            for (count i = 0; i < size; i++) {
                nugget[i] = raw[i] * own.constants[NUGGET];
                raw[i] -= variance[i];
                for (count a = 1; a <= p; a++) raw[i] += linear[a * size + i] * linear[a * size + i];
                variance[i] = raw[i] < nugget[i] / 100 ? nugget[i] / 100 : raw[i];
                linear[i] += own.constants[CENTER];
            }
            for (count row = 0; row < height; row++)
                memcpy(all_out + (entry * height + row) * m + start, work + row * size, size * sizeof(double));
        }
    }
    free(memory);
    return failed;
}

/* From `by`, the gradient in the rows of a whole `out`, and any further one in the features, to that in the points. */
int pull_points(count first, count last, const Shape *shape, const Layout *layout, const Arrays *all, count m,
                count entries_of_points, const double *points, const double *all_features, const double *all_out,
                const double *all_by, const double *by_features, double *by_points) {
    count n = layout->n, p = layout->p, d = layout->d, F = features_of(shape), R = layout->all_readings;
    double *memory = malloc((R + (2 * n + 2 * F + 3 + p) * m) * sizeof(double)), *work = memory;
    if (!memory) return 1;
    double *by_read = taken(&work, R), *whitened = taken(&work, n * m), *weights = taken(&work, n * m);
    double *total = taken(&work, m * F), *alone = taken(&work, m * F), *twice = taken(&work, m);
    double *by_before = taken(&work, m), *by_linear = taken(&work, (1 + p) * m);
    int failed = 0;
    for (count entry = first; entry < last && !failed; entry++) {
        Arrays own = entry_of(shape, layout, all, entry);
        const double *out = all_out + entry * (4 + p + n) * m, *by = all_by + entry * (4 + p + n) * m;
        const double *features = all_features + entry * m * F;
        for (count i = 0; i < m; i++) {
            double by_raw = out[i] >= out[2 * m + i] / 100 ? by[m + i] : 0;
            by_before[i] = 2 * (by_raw + (by[2 * m + i] + (by[m + i] - by_raw) / 100) * own.constants[NUGGET]);
            twice[i] = 2 * by_raw;
            for (count a = 0; a <= p; a++) by_linear[a * m + i] = by[(3 + a) * m + i] + (a ? twice[i] * out[(3 + a) * m + i] : 0);
        }
        for (count j = 0, at = (4 + p) * m; j < n; j++, at += m)
            for (count i = 0; i < m; i++) whitened[j * m + i] = by[at + i] - twice[i] * out[at + i];
        add_product(n, 1 + p, m, own.of_runs, 1, n, by_linear, whitened);
        const Counts with_sites = {WHOLE, 1, 1, 1, n, m}, each = {DIAGONAL, 1, 1, 1, m, m};
        failed = solutions(0, 1, n, m, 1, 1, 1, own.factor, whitened, weights) ||
                 gradients(0, 1, shape, &with_sites, own.sizes, own.sites, features, weights, NULL, NULL, total, 1) ||
                 gradients(0, 1, shape, &each, own.sizes, features, features, by_before, NULL, NULL, alone, 1);
        for (count i = 0; i < m * F; i++) total[i] += alone[i] + (by_features ? by_features[entry * m * F + i] : 0);
        for (count i = 0; i < m; i++) {
            before_links(shape, layout->is_root, features + i * F, total + i * F);
            memset(by_read, 0, R * sizeof(double));
            add_product(R, F, 1, own.linear, F, 1, total + i * F, by_read);
            const double *x = points + (entry % entries_of_points * m + i) * d;
            pull_readings(layout, own.constants, x, by_read, by_points + (entry * m + i) * d);
        }
    }
    free(memory);
    return failed;
}
