/* Cholesky factors, triangular solves and inverses of many small matrices, for which LAPACK is mostly overhead.
 *
 * A factor is upper triangular and stored by rows, so that the matrix is U'U. Batches are as in terms.c. */

#include "routines.h"

/* target = scale (target - sum over k of factors[k step] rows[k]), on `size` vectors that stay in registers. */
INLINE void subtract_block(const int size, vec *target, const vec *rows, count width, const double *factors, count step,
                           count from, count to, double scale) {
    vec sums[4];
    for (int v = 0; v < size; v++) sums[v] = target[v];
    for (count k = from; k < to; k++)
        for (int v = 0; v < size; v++) sums[v] -= factors[k * step] * rows[k * width + v];
    for (int v = 0; v < size; v++) target[v] = scale * sums[v];
}

/* The same for any number of vectors. */
static void subtract_rows(count size, vec *target, const vec *rows, count width, const double *factors, count step,
                          count from, count to, double scale) {
    for (; size >= 4; size -= 4, target += 4, rows += 4) subtract_block(4, target, rows, width, factors, step, from, to, scale);
    if (size == 3) subtract_block(3, target, rows, width, factors, step, from, to, scale);
    if (size == 2) subtract_block(2, target, rows, width, factors, step, from, to, scale);
    if (size == 1) subtract_block(1, target, rows, width, factors, step, from, to, scale);
}

/* Returns whether every pivot was positive. Only the upper triangle of `work` is then of use. */
static int factorise(const double *matrix, const double *noise, double nugget, count n, vec *work) {
    count width = blocks_of(n);
    for (count j = 0; j < n; j++) {
        double *row = (double *)(work + j * width);
        count start = j / LANES;
        for (count i = start * LANES; i < width * LANES; i++) row[i] = i >= j && i < n ? matrix[j * n + i] : 0;
        row[j] = row[j] * (1 + nugget) + noise[j];
        subtract_rows(width - start, work + j * width + start, work + start, width, (double *)work + j, width * LANES, 0, j, 1);
        if (!(row[j] > 0 && row[j] < INFINITY)) return 0;
        double scale = 1 / sqrt(row[j]);
        for (count v = start; v < width; v++) work[j * width + v] *= scale;
    }
    return 1;
}

/* Each entry gets the least of the nuggets `ladder[0]`, ten times that and so on that works, or else NaN. */
int factors(count first, count last, count n, count entries_of_matrices, count entries_of_noise, const double *matrices,
            const double *noise, const double *ladder, double *out, double *nuggets) {
    vec *work = vectors(n * blocks_of(n));
    if (!work) return 1;
    for (count entry = first; entry < last; entry++) {
        const double *matrix = matrices + entry % entries_of_matrices * n * n, *own = noise + entry % entries_of_noise * n;
        double nugget = ladder[0];
        int is_done;
        while (!(is_done = factorise(matrix, own, nugget, n, work)) && nugget < ladder[1]) nugget *= 10;
        for (count j = 0; j < n; j++) {
            double *row = out + (entry * n + j) * n;
            memset(row, 0, j * sizeof(double));
            memcpy(row + j, (double *)(work + j * blocks_of(n)) + j, (n - j) * sizeof(double));
            for (count i = 0; i < n && !is_done; i++) row[i] = NAN;
        }
        nuggets[entry] = nugget;
    }
    free(work);
    return 0;
}

/* Solves U' X = B for `n x m` right sides, or with `is_back` U X = B. They go in strips that stay in the cache. */
int solutions(count first, count last, count n, count m, count is_back, count entries_of_factors, count entries_of_sides,
              const double *factors, const double *sides, double *out) {
    const count most = 8 * LANES, width = blocks_of(m < most ? m : most);
    vec *work = vectors(n * width);
    if (!work) return 1;
    for (count entry = first; entry < last; entry++) {
        const double *U = factors + entry % entries_of_factors * n * n, *B = sides + entry % entries_of_sides * n * m;
        for (count start = 0; start < m; start += most) {
            count size = m - start < most ? m - start : most;
            for (count step = 0; step < n; step++) {
                count j = is_back ? n - 1 - step : step;
                vec *row = work + j * width;
                row[blocks_of(size) - 1] = spread(0);
                memcpy(row, B + j * m + start, size * sizeof(double));
                if (is_back) subtract_rows(blocks_of(size), row, work, width, U + j * n, 1, j + 1, n, 1 / U[j * n + j]);
                else subtract_rows(blocks_of(size), row, work, width, U + j, n, 0, j, 1 / U[j * n + j]);
                memcpy(out + (entry * n + j) * m + start, row, size * sizeof(double));
            }
        }
    }
    free(work);
    return 0;
}

/* The inverse of U'U, as Z'Z with the lower triangular Z = inverse(U'). */
int inverses(count first, count last, count n, const double *factors, double *out) {
    count width = blocks_of(n);
    vec *Z = vectors((n + 1) * width);
    if (!Z) return 1;
    vec *line = Z + n * width;
    for (count entry = first; entry < last; entry++) {
        const double *U = factors + entry * n * n;
        double *inverse = out + entry * n * n;
        memset(Z, 0, n * width * sizeof(vec));
        for (count j = 0; j < n; j++) {
            ((double *)(Z + j * width))[j] = 1;
            for (count v = 0, end = j / LANES + 1; v < end; v += 4)
                subtract_rows(end - v < 4 ? end - v : 4, Z + j * width + v, Z + v, width, U + j, n, v * LANES, j, 1 / U[j * n + j]);
        }
        for (count j = 0; j < n; j++) {
            memset(line, 0, width * sizeof(vec));
            subtract_rows(j / LANES + 1, line, Z, width, (double *)Z + j, width * LANES, j, n, -1);
            for (count i = 0; i <= j; i++) inverse[j * n + i] = inverse[i * n + j] = ((double *)line)[i];
        }
    }
    free(Z);
    return 0;
}
