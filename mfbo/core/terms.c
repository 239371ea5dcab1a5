/* The covariances of a sum of terms, and their derivatives. terms.py states the formula and the arrays' layout.
 *
 * Each function works on the entries `first` to `last` of a batch. An array with fewer entries is repeated.
 * A row's point is copied to every lane, and meets a vector of columns at a time. */

#include "routines.h"

enum { MOST_COEFFICIENTS = 21 };

/* One term of one entry. Of the coordinates, only `used` ones have a weight. */
typedef struct {
    const double *weights, *slopes, *scalars;
    count *used, used_count, loading, place;
} Term;

/* The Matern polynomial in s = sqrt(2 nu) r, and that of the derivative in -r^2 / 2. */
typedef struct {
    double root_of_2_nu, value[MOST_COEFFICIENTS], slope[MOST_COEFFICIENTS];
} Matern;

/* Where the gradients are summed. Those that are not wanted are NULL. */
typedef struct {
    vec *sizes, *row, *columns;
    int with_coordinates;
} Sums;

static void fill_polynomial(double *coefficients, count p, double factor) {
    for (count k = 0; k <= p; k++) {
        coefficients[k] = factor;
        if (k < p) factor *= 2.0 * (p - k) / ((k + 1) * (2 * p - k));
    }
}

static Matern matern_of(count p) {
    Matern matern = {sqrt(2 * p + 1), {0}, {0}};
    fill_polynomial(matern.value, p, 1);
    fill_polynomial(matern.slope, p - 1, (p + 0.5) / (p - 0.5));
    return matern;
}

INLINE vec polynomial(const double *coefficients, count degree, vec s) {
    vec sum = spread(coefficients[degree]);
    for (count k = degree - 1; k >= 0; k--) sum = sum * s + coefficients[k];
    return sum;
}

static void fill_terms(const Shape *shape, const double *sizes, Term *terms, count *used) {
    count width = shape->width, first_convergent = shape->terms - shape->convergent;
    for (count t = 0; t < shape->terms; t++, sizes += sizes_of(shape), used += width) {
        count place = t < first_convergent ? 0 : width + shape->terms + t - first_convergent;
        terms[t] = (Term){sizes, sizes + width, sizes + 2 * width, used, 0, width + t, place};
        for (count k = 0; k < width; k++)
            if (sizes[k] != 0 || sizes[width + k] != 0) used[terms[t].used_count++] = k;
    }
}

/* A term's covariance between the features a and b. With `sums`, also its gradient under the weights `pull`. */
INLINE vec term_between(const Shape *shape, const Matern *matern, const Term *term, const vec *a, const vec *b,
                        const Sums *sums, vec pull) {
    vec squared = {0}, linear = {0};
    for (count i = 0; i < term->used_count; i++) {
        count k = term->used[i];
        vec gap = a[k] - b[k];
        squared += term->weights[k] * (gap * gap);
        linear += term->slopes[k] * (a[k] * b[k]);
    }
    double variance = term->scalars[VARIANCE], roughness = term->scalars[ROUGHNESS], blend = term->scalars[BLEND];
    vec r = root(squared), s = matern->root_of_2_nu * r, falling = decay(s), excess = {0}, rough = {0}, slope = {0};
    vec correlation = polynomial(matern->value, shape->degree, s) * falling;
    if (sums && shape->degree) slope = polynomial(matern->slope, shape->degree - 1, s) * falling;
    if (sums && !shape->degree) slope = choose((mask)(r > 0.0), falling / r, slope);
    if (shape->is_blended) {
        vec gaussian = decay(0.5 * squared);
        excess = correlation - gaussian;
        correlation = gaussian + blend * excess;
        slope = gaussian + blend * (slope - gaussian);
    }
    if (shape->is_rough) {
        vec t = 4 * sqrt(3) * r, quickly_falling = decay(t);
        rough = (1.0 + t) * quickly_falling;
        correlation += roughness * rough;
        slope += 48 * roughness * quickly_falling;
    }
    vec own = variance * correlation + linear, u = a[term->loading], v = b[term->loading];
    vec factor = u * v, by_u = v, by_v = u, by_brownian = {0}, by_place = {0};
    if (term->place) {
        double brownian = term->scalars[BROWNIAN];
        vec gap = a[term->place] - b[term->place], near = decay(0.5 * gap * gap), smooth = factor * near;
        vec least = choose((mask)(u < v), u, v);
        vec twice_of_u = choose((mask)(u == v), spread(1), choose((mask)(u < v), spread(2), spread(0)));
        by_brownian = least * least - smooth;
        factor = smooth + brownian * by_brownian;
        by_u = (1 - brownian) * near * v + brownian * least * twice_of_u;
        by_v = (1 - brownian) * near * u + brownian * least * (2.0 - twice_of_u);
        by_place = (brownian - 1) * smooth * gap;
    }
    if (!sums) return factor * own;

    vec on_own = pull * factor, on_factor = pull * own, on_distance = on_own * variance * slope;
    if (sums->row) sums->row[term->loading] += on_factor * by_u;
    if (sums->columns) sums->columns[term->loading] += on_factor * by_v;
    if (sums->row && term->place) sums->row[term->place] += on_factor * by_place;
    if (sums->columns && term->place) sums->columns[term->place] -= on_factor * by_place;
    if (sums->sizes) {
        vec *scalars = sums->sizes + 2 * shape->width, on_squared = -0.5 * on_distance;
        scalars[VARIANCE] += on_own * correlation;
        scalars[ROUGHNESS] += on_own * variance * rough;
        scalars[BLEND] += on_own * variance * excess;
        scalars[BROWNIAN] += on_factor * by_brownian;
        for (count i = 0; i < term->used_count; i++) {
            count k = term->used[i];
            vec gap = a[k] - b[k];
            sums->sizes[k] += on_squared * (gap * gap);
            sums->sizes[shape->width + k] += on_own * (a[k] * b[k]);
        }
    }
    for (count i = 0; i < term->used_count && sums->with_coordinates; i++) {
        count k = term->used[i];
        vec apart = on_distance * term->weights[k] * (a[k] - b[k]), along = on_own * term->slopes[k];
        if (sums->row) sums->row[k] += along * b[k] - apart;
        if (sums->columns) sums->columns[k] += along * a[k] + apart;
    }
    return factor * own;
}

/* The same for the jitter, which only points with equal keys share. */
INLINE vec jitter_between(const Shape *shape, const vec *a, const vec *b, const Sums *sums, vec pull) {
    count key = features_of(shape) - 1;
    vec is_same = choose((mask)(a[key] == b[key]), spread(1), spread(0)), sum = {0};
    for (count k = key - shape->white; k < key; k++) {
        sum += a[k] * b[k];
        if (sums && sums->row) sums->row[k] += is_same * pull * b[k];
        if (sums && sums->columns) sums->columns[k] += is_same * pull * a[k];
    }
    return is_same * sum;
}

/* From `n x features` numbers to blocks of vectors, and whether each term has a loading in each block. */
static void pack(const Shape *shape, const double *points, count n, vec *packed, char *is_loaded) {
    count features = features_of(shape);
    if (is_loaded) memset(is_loaded, 0, blocks_of(n) * shape->terms);
    for (count i = 0; i < n; i++, points += features) {
        for (count k = 0; k < features; k++) ((double *)(packed + i / LANES * features + k))[i % LANES] = points[k];
        for (count t = 0; t < shape->terms && is_loaded; t++)
            is_loaded[i / LANES * shape->terms + t] |= points[shape->width + t] != 0;
    }
}

static void unpack(const vec *packed, count n, count features, double *points) {
    for (count i = 0; i < n; i++)
        for (count k = 0; k < features; k++) points[i * features + k] = packed[i / LANES * features + k][i % LANES];
}

/* Without `pulls`, writes the covariances to `out`. With them, writes the gradients that are not NULL. */
INLINE int sweep(const Shape *shape, const Counts *counts, count first, count last, const double *sizes,
                 const double *rows, const double *columns, double *out, const int is_pulling, const double *pulls,
                 double *by_sizes, double *by_rows, double *by_columns, int with_coordinates) {
    count features = features_of(shape), all_sizes = shape->terms * sizes_of(shape), n = counts->columns;
    count blocks = blocks_of(n), part = counts->part, m = part == DIAGONAL ? 1 : counts->rows;
    count row_blocks = part == DIAGONAL ? blocks : 1;
    vec *packed = vectors(2 * (blocks + row_blocks) * features + blocks + all_sizes);
    Term *terms = malloc(shape->terms * (sizeof(Term) + shape->width * sizeof(count) + blocks));
    if (!packed || !terms) return free(packed), free(terms), 1;
    vec *row = packed + blocks * features, *line = row + row_blocks * features, *row_sum = line + blocks;
    vec *column_sums = row_sum + row_blocks * features, *size_sums = column_sums + blocks * features;
    count *used = (count *)(terms + shape->terms);
    char *is_loaded = (char *)(used + shape->terms * shape->width);
    Matern matern = matern_of(shape->degree);

    for (count entry = first; entry < last; entry++) {
        fill_terms(shape, sizes + entry % counts->entries_of_sizes * all_sizes, terms, used);
        if (part == DIAGONAL) pack(shape, rows + entry % counts->entries_of_rows * n * features, n, row, NULL);
        if (entry == first || counts->entries_of_columns > 1)
            pack(shape, columns + entry % counts->entries_of_columns * n * features, n, packed, is_loaded);
        if (is_pulling) memset(column_sums, 0, (blocks * features + all_sizes) * sizeof(vec));
        for (count j = 0; j < m; j++) {
            const double *point = rows + (entry % counts->entries_of_rows * counts->rows + j) * features;
            for (count k = 0; k < features && part != DIAGONAL; k++) row[k] = spread(point[k]);
            memset(line, 0, blocks * sizeof(vec));
            if (is_pulling) {
                memcpy(line, pulls + (entry * m + j) * n, n * sizeof(double));
                memset(row_sum, 0, row_blocks * features * sizeof(vec));
                /* An entry above the diagonal stands for its mirror image too. */
                for (count i = j / LANES * LANES; i < n && part == UPPER; i++) ((double *)line)[i] *= 2 * (i > j) + (i == j);
            }
            for (count block = part == UPPER ? j / LANES : 0; block < blocks; block++) {
                count own = block * features, of_row = part == DIAGONAL ? own : 0;
                const vec *b = packed + own, *a = row + of_row;
                Sums sums = {NULL, by_rows ? row_sum + of_row : NULL, by_columns ? column_sums + own : NULL, with_coordinates};
                vec sum = {0};
                for (count t = 0; t < shape->terms; t++) {
                    if (!is_loaded[block * shape->terms + t] || (part != DIAGONAL && point[terms[t].loading] == 0)) continue;
                    sums.sizes = by_sizes ? size_sums + t * sizes_of(shape) : NULL;
                    sum += term_between(shape, &matern, terms + t, a, b, is_pulling ? &sums : NULL, line[block]);
                }
                if (shape->white) sum += jitter_between(shape, a, b, is_pulling ? &sums : NULL, line[block]);
                if (!is_pulling) line[block] = sum;
            }
            if (!is_pulling) memcpy(out + (entry * m + j) * n, line, n * sizeof(double));
            for (count k = 0; k < features && by_rows && part != DIAGONAL; k++)
                by_rows[(entry * m + j) * features + k] = total(row_sum[k]);
        }
        for (count k = 0; k < all_sizes && by_sizes; k++) by_sizes[entry * all_sizes + k] = total(size_sums[k]);
        if (by_columns) unpack(column_sums, n, features, by_columns + entry * n * features);
        if (by_rows && part == DIAGONAL) unpack(row_sum, n, features, by_rows + entry * n * features);
    }
    free(packed), free(terms);
    return 0;
}

int covariances(count first, count last, const Shape *shape, const Counts *counts, const double *sizes,
                const double *rows, const double *columns, double *out) {
    return sweep(shape, counts, first, last, sizes, rows, columns, out, 0, NULL, NULL, NULL, NULL, 0);
}

int gradients(count first, count last, const Shape *shape, const Counts *counts, const double *sizes,
              const double *rows, const double *columns, const double *pulls, double *by_sizes, double *by_rows,
              double *by_columns, count with_coordinates) {
    return sweep(shape, counts, first, last, sizes, rows, columns, NULL, 1, pulls, by_sizes, by_rows, by_columns,
                 with_coordinates);
}
