/* `Likelihood.of_tables` of likelihood.py in one call. On small matrices its many steps are mostly Python's overhead. */

#include "routines.h"

typedef struct {
    count entries, n, p, readings, is_root, with_coordinates;
} Data;

static double log_determinant(const double *factor, count n) {
    double sum = 0;
    for (count i = 0; i < n; i++) sum += log(factor[i * n + i]);
    return sum;
}

/* From the `n x (p + 1)` whitened sides, the misfit's and the trend's part of the value, and `n x (1 + p)` columns Z. */
static int least_squares(count n, count p, count integrated, const double *whitened, const double *precision,
                         const double *ladder, double *work, double *value, double *Z) {
    double *basis = taken(&work, p * n), *rows = taken(&work, p * n), *gram = taken(&work, p * p);
    double *factor = taken(&work, p * p), *explained = taken(&work, p), *beta = taken(&work, p), nugget, misfit = 0;
    memset(gram, 0, p * p * sizeof(double));
    for (count i = 0; i < n; i++)
        for (count a = 0; a < p; a++) {
            basis[a * n + i] = whitened[i * (p + 1) + a];
            for (count b = 0; b < p; b++) gram[a * p + b] += whitened[i * (p + 1) + a] * whitened[i * (p + 1) + b];
        }
    if (factors(0, 1, p, 1, 1, gram, precision, ladder, factor, &nugget)) return 1;
    if (solutions(0, 1, p, n, 0, 1, 1, factor, basis, rows)) return 1;
    for (count a = 0; a < p; a++) {
        explained[a] = 0;
        for (count i = 0; i < n; i++) explained[a] += rows[a * n + i] * whitened[i * (p + 1) + p];
    }
    if (solutions(0, 1, p, 1, 1, 1, 1, factor, explained, beta)) return 1;
    for (count a = 0; a < p; a++) misfit += beta[a] * beta[a] * precision[a];
    for (count i = 0; i < n; i++) {
        double residual = whitened[i * (p + 1) + p];
        for (count a = 0; a < p; a++) {
            residual -= rows[a * n + i] * explained[a];
            Z[i * (p + 1) + 1 + a] = integrated ? rows[a * n + i] : 0;
        }
        misfit += residual * residual;
        Z[i * (p + 1)] = residual;
    }
    *value = -misfit / 2 - (integrated ? log_determinant(factor, p) : 0);
    return 0;
}

/* The sizes, the linear tables, the noise and the results have an entry for each of the batch. The data repeat.
 * Without `by_sizes` there are no gradients. `by_linear` must be zero at first. An entry that is not `wanted` gets NaN. */
int likelihoods(count first, count last, const Shape *shape, const Data *data, const double *readings,
                const double *keys, const double *sides, const double *precision, const double *ladder, count integrated,
                const double *wanted, const double *sizes, const double *linear, const double *noise, double *values,
                double *by_sizes, double *by_linear, double *by_noise) {
    count n = data->n, p = data->p, R = data->readings, F = features_of(shape), S = shape->terms * sizes_of(shape);
    double *memory = malloc((2 * n * n + 3 * n * F + 4 * n * (p + 1) + 2 * p * (p + 1)) * sizeof(double)), *work = memory;
    if (!memory) return 1;
    double *matrix = taken(&work, n * n), *factor = taken(&work, n * n), *features = taken(&work, n * F);
    double *by_rows = taken(&work, n * F), *by_columns = taken(&work, n * F), *whitened = taken(&work, n * (p + 1));
    double *Z = taken(&work, n * (p + 1)), nugget;
    const Counts counts = {UPPER, 1, 1, 1, n, n};
    int failed = 0;
    for (count entry = first; entry < last && !failed; entry++) {
        values[entry] = NAN;
        if (wanted && !wanted[entry]) continue;
        count own = entry % data->entries;
        const double *read = readings + own * n * R, *own_sizes = sizes + entry * S;
        for (count i = 0; i < n; i++) {
            fill_features(shape, data->is_root, R, read + i * R, linear + entry * R * F, features + i * F);
            features[i * F + F - 1] = keys[own * n + i];
        }
        failed = covariances(0, 1, shape, &counts, own_sizes, features, features, matrix) ||
                 factors(0, 1, n, 1, 1, matrix, noise + entry * n, ladder, factor, &nugget) ||
                 solutions(0, 1, n, p + 1, 0, 1, 1, factor, sides + own * n * (p + 1), whitened) ||
                 least_squares(n, p, integrated, whitened, precision + own * p, ladder, work, values + entry, Z);
        if (failed) break;
        values[entry] -= log_determinant(factor, n) + n * log(2 * M_PI) / 2;
        if (!by_sizes) continue;

        double *columns = whitened, *pulls = matrix;
        if ((failed = solutions(0, 1, n, p + 1, 1, 1, 1, factor, Z, columns) || inverses(0, 1, n, factor, pulls))) break;
        for (count i = 0; i < n; i++)
            for (count a = 0; a <= p; a++) Z[a * n + i] = -columns[i * (p + 1) + a];
        add_product(n, p + 1, n, columns, p + 1, 1, Z, pulls);
        for (count i = 0; i < n * n; i++) pulls[i] /= -2;
        for (count i = 0; i < n; i++) {
            by_noise[entry * n + i] = pulls[i * n + i];
            pulls[i * n + i] *= 1 + nugget;
        }
        failed = gradients(0, 1, shape, &counts, own_sizes, features, features, pulls, by_sizes + entry * S, by_rows,
                           by_columns, data->with_coordinates);
        for (count i = 0; i < n * F; i++) by_rows[i] += by_columns[i];
        for (count i = 0; i < n; i++) before_links(shape, data->is_root, features + i * F, by_rows + i * F);
        add_product(R, n, F, read, 1, R, by_rows, by_linear + entry * R * F);
    }
    free(memory);
    return failed;
}
