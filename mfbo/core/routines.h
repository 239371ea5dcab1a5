/* The routines of terms.py, for the C that is made of them. Each returns whether it ran out of memory. */

#include "lanes.h"

enum { WHOLE, UPPER, DIAGONAL };
enum { VARIANCE, ROUGHNESS, BLEND, BROWNIAN, SCALARS };

typedef struct {
    count width, terms, convergent, white, degree, is_blended, is_rough;
} Shape;

typedef struct {
    count part, entries_of_sizes, entries_of_rows, entries_of_columns, rows, columns;
} Counts;

INLINE count features_of(const Shape *shape) {
    return shape->width + shape->terms + shape->convergent + shape->white + 1;
}

INLINE count sizes_of(const Shape *shape) { return 2 * shape->width + SCALARS; }

int covariances(count first, count last, const Shape *shape, const Counts *counts, const double *sizes,
                const double *rows, const double *columns, double *out);
int gradients(count first, count last, const Shape *shape, const Counts *counts, const double *sizes,
              const double *rows, const double *columns, const double *pulls, double *by_sizes, double *by_rows,
              double *by_columns, count with_coordinates);
int factors(count first, count last, count n, count entries_of_matrices, count entries_of_noise, const double *matrices,
            const double *noise, const double *ladder, double *out, double *nuggets);
int solutions(count first, count last, count n, count m, count is_back, count entries_of_factors, count entries_of_sides,
              const double *factors, const double *sides, double *out);
int inverses(count first, count last, count n, const double *factors, double *out);

/* Adds A B to the `m x n` matrix `out`. Entry (i, j) of the `m x k` matrix A is at `i down + j across`. */
INLINE void add_product(count m, count k, count n, const double *A, count down, count across, const double *B,
                        double *restrict out) {
    for (count i = 0; i < m; i++)
        for (count j = 0; j < k; j++) {
            double factor = A[i * down + j * across];
            for (count c = 0; c < n && factor != 0; c++) out[i * n + c] += factor * B[j * n + c];
        }
}

/* `Description.features` for one point, but for its key. `is_root` says that the jitter's loadings are roots. */
INLINE void fill_features(const Shape *shape, count is_root, count readings, const double *read, const double *linear,
                          double *features) {
    count size = features_of(shape), places = shape->width + shape->terms;
    memset(features, 0, size * sizeof(double));
    add_product(1, readings, size, read, 0, 1, linear, features);
    for (count k = places - shape->convergent; k < places; k++) features[k] = exp(features[k]);
    for (count k = size - 1 - shape->white; k < size - 1 && is_root; k++) features[k] = sqrt(features[k] + 1e-300);
}

/* `Description.before_links` for one point. */
INLINE void before_links(const Shape *shape, count is_root, const double *features, double *by) {
    count size = features_of(shape), places = shape->width + shape->terms;
    for (count k = places - shape->convergent; k < places; k++) by[k] *= features[k];
    for (count k = size - 1 - shape->white; k < size - 1 && is_root; k++) by[k] /= 2 * features[k];
}

/* The next so many numbers of a block of memory. */
INLINE double *taken(double **next, count size) { return (*next += size) - size; }
