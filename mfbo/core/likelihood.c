/* The log likelihood and its gradient in the hyperparameters' vector, in one call. These are the steps of values.py,
 * polynomials.py and likelihood.py, which on small matrices are mostly Python's overhead. */

#include "routines.h"

typedef struct {
    count entries, n, p, readings, is_root, with_coordinates, free, values, extras, variables, monomials, depth, sums;
} Sizes;

/* In the order of `FusedLikelihood`. Each of the first group has an entry for each model. Positions are doubles too. */
typedef struct {
    const double *mean, *root, *offsets, *scales, *present;
    const double *readings, *keys, *sides, *precision, *known, *share, *fixed, *weights, *spare, *scatter;
    const double *links, *sources, *is_exponential, *variables, *factors, *powers, *sums, *ladder;
} Arrays;

enum { IDENTITY, EXPONENTIAL, LOGISTIC };
#define NEARLY_ZERO 1e-100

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

/* That of one model's site means. Without `by_sizes` there are no gradients. Those in the linear table follow them. */
static int of_tables(const Shape *shape, const Sizes *z, const Arrays *a, count model, count integrated,
                     const double *sizes, const double *noise, double *work, double *value, double *by_sizes,
                     double *by_noise) {
    count n = z->n, p = z->p, R = z->readings, F = features_of(shape), S = shape->terms * sizes_of(shape);
    double *matrix = taken(&work, n * n), *factor = taken(&work, n * n), *features = taken(&work, n * F);
    double *by_rows = taken(&work, n * F), *by_columns = taken(&work, n * F), *whitened = taken(&work, n * (p + 1));
    double *Z = taken(&work, n * (p + 1)), nugget;
    const double *read = a->readings + model * n * R;
    const Counts counts = {UPPER, 1, 1, 1, n, n};
    for (count i = 0; i < n; i++) {
        fill_features(shape, z->is_root, R, read + i * R, sizes + S, features + i * F);
        features[i * F + F - 1] = a->keys[model * n + i];
    }
    if (covariances(0, 1, shape, &counts, sizes, features, features, matrix) ||
        factors(0, 1, n, 1, 1, matrix, noise, a->ladder, factor, &nugget) ||
        solutions(0, 1, n, p + 1, 0, 1, 1, factor, a->sides + model * n * (p + 1), whitened) ||
        least_squares(n, p, integrated, whitened, a->precision + model * p, a->ladder, work, value, Z))
        return 1;
    *value -= log_determinant(factor, n) + n * log(2 * M_PI) / 2;
    if (!by_sizes) return 0;

    double *columns = whitened, *pulls = matrix;
    if (solutions(0, 1, n, p + 1, 1, 1, 1, factor, Z, columns) || inverses(0, 1, n, factor, pulls)) return 1;
    for (count i = 0; i < n; i++)
        for (count k = 0; k <= p; k++) Z[k * n + i] = -columns[i * (p + 1) + k];
    add_product(n, p + 1, n, columns, p + 1, 1, Z, pulls);
    for (count i = 0; i < n * n; i++) pulls[i] /= -2;
    for (count i = 0; i < n; i++) {
        by_noise[i] = pulls[i * n + i];
        pulls[i * n + i] *= 1 + nugget;
    }
    if (gradients(0, 1, shape, &counts, sizes, features, features, pulls, by_sizes, by_rows, by_columns,
                  z->with_coordinates))
        return 1;
    for (count i = 0; i < n * F; i++) by_rows[i] += by_columns[i];
    for (count i = 0; i < n; i++) before_links(shape, z->is_root, features + i * F, by_rows + i * F);
    add_product(R, n, F, read, 1, R, by_rows, by_sizes + S);
    return 0;
}

/* The stages from theta to the tables, or the gradients in them. */
typedef struct {
    double *free, *values, *variables, *monomials, *tables;
} Stages;

static Stages stages_in(double **work, const Sizes *z, count tables) {
    Stages stages;
    stages.free = taken(work, z->free), stages.values = taken(work, z->values);
    stages.variables = taken(work, z->variables), stages.monomials = taken(work, z->monomials);
    stages.tables = taken(work, tables);
    return stages;
}

/* The tables must be zero at first. `slopes` gets those of the free values. */
static void fill_tables(const Sizes *z, const Arrays *a, count model, const double *theta, Stages at, double *slopes) {
    count P = z->free;
    for (count i = 0; i < P; i++) {
        double free = a->mean[model * P + i], is_logistic = a->links[i] == LOGISTIC, scale = a->scales[model * P + i];
        for (count j = 0; j <= i; j++) free += a->root[(model * P + i) * P + j] * theta[j];
        double linked = a->links[i] == IDENTITY ? free : 1 / (is_logistic + exp(-free));
        slopes[i] = scale * (a->links[i] == IDENTITY ? 1 : linked * (1 - is_logistic * linked));
        at.free[i] = a->offsets[model * P + i] + scale * linked;
        if (at.free[i] == 0) at.free[i] = NEARLY_ZERO;
    }
    for (count i = 0; i < z->values; i++) {
        at.values[i] = a->sources[i] < 0 ? a->present[model * z->values + i] : at.free[(count)a->sources[i]];
        if (a->is_exponential[i]) at.values[i] = exp(at.values[i]);
    }
    const double *variable = a->variables;
    for (count i = 0; i < z->variables; i++, variable += 3)
        at.variables[i] = variable[2] + variable[1] * at.values[(count)variable[0]];
    for (count i = 0; i < z->monomials; i++) {
        at.monomials[i] = 1;
        for (count k = i; k < z->depth * z->monomials; k += z->monomials) {
            double base = at.variables[(count)a->factors[k]];
            if (a->powers[k] != 0) at.monomials[i] *= a->powers[k] == 1 ? base : pow(base, a->powers[k]);
        }
    }
    for (const double *sum = a->sums; sum < a->sums + 3 * z->sums; sum += 3)
        at.tables[(count)sum[0]] += sum[2] * at.monomials[(count)sum[1]];
}

/* From the gradient in the tables to that in theta. The other gradients must be zero at first. */
static void pull_tables(const Sizes *z, const Arrays *a, count model, Stages at, const double *slopes, Stages by,
                        double *gradient) {
    count P = z->free;
    for (const double *sum = a->sums; sum < a->sums + 3 * z->sums; sum += 3)
        by.monomials[(count)sum[1]] += sum[2] * by.tables[(count)sum[0]];
    for (count k = 0; k < z->depth * z->monomials; k++)
        by.variables[(count)a->factors[k]] += a->powers[k] * by.monomials[k % z->monomials] * at.monomials[k % z->monomials];
    const double *variable = a->variables;
    for (count i = 0; i < z->variables; i++, variable += 3)
        by.values[(count)variable[0]] += variable[1] * by.variables[i] / (at.variables[i] + (at.variables[i] == 0));
    for (count i = 0; i < z->values; i++)
        if (a->sources[i] >= 0) by.free[(count)a->sources[i]] += by.values[i] * (a->is_exponential[i] ? at.values[i] : 1);
    for (count i = 0; i < P; i++)
        for (count j = 0; j <= i; j++) gradient[j] += by.free[i] * slopes[i] * a->root[(model * P + i) * P + j];
}

/* Theta and the results have an entry for each of the batch, in which the models repeat. One that is not `wanted` gets
 * NaN. `gradients_in_theta` may be NULL, and must otherwise be zero at first. */
int likelihoods(count first, count last, const Shape *shape, const Sizes *z, const Arrays *a, count integrated,
                const double *wanted, const double *theta, double *values, double *gradients_in_theta) {
    count n = z->n, p = z->p, F = features_of(shape), extras_from = shape->terms * sizes_of(shape) + z->readings * F;
    count tables = extras_from + z->extras, staged = 2 * (z->free + z->values + z->variables + z->monomials + tables);
    count algebra = 2 * n * n + 3 * n * F + 4 * n * (p + 1) + 2 * p * (p + 1);
    double *memory = malloc((staged + z->free + 3 * n + algebra) * sizeof(double)), *work = memory;
    if (!memory) return 1;
    Stages at = stages_in(&work, z, tables), by = stages_in(&work, z, tables);
    double *slopes = taken(&work, z->free), *inferred = taken(&work, n), *noise = taken(&work, n), *by_noise = taken(&work, n);
    int failed = 0;
    for (count entry = first; entry < last; entry++) {
        values[entry] = NAN;
        if (wanted && !wanted[entry]) continue;
        count model = entry % z->entries, site = model * n;
        memset(memory, 0, staged * sizeof(double));
        fill_tables(z, a, model, theta + entry * z->free, at, slopes);
        for (count i = 0; i < n; i++) {
            inferred[i] = a->fixed[site + i];
            for (count k = 0; k < z->extras; k++)
                inferred[i] += a->weights[(site + i) * z->extras + k] * at.tables[extras_from + k];
            noise[i] = a->known[site + i] + a->share[site + i] * inferred[i];
        }
        double *by_tables = gradients_in_theta ? by.tables : NULL;
        if ((failed = of_tables(shape, z, a, model, integrated, at.tables, noise, work, values + entry, by_tables, by_noise)))
            break;
        for (count i = 0; i < n; i++) {
            double spare = a->spare[site + i], ratio = spare > 0 ? a->scatter[site + i] / inferred[i] : 0;
            if (spare > 0) values[entry] -= (spare * log(inferred[i]) + ratio) / 2;
            if (!by_tables) continue;
            double by_inferred = by_noise[i] * a->share[site + i] + (spare > 0 ? (ratio - spare) / (2 * inferred[i]) : 0);
            for (count k = 0; k < z->extras; k++)
                by.tables[extras_from + k] += by_inferred * a->weights[(site + i) * z->extras + k];
        }
        if (by_tables) pull_tables(z, a, model, at, slopes, by, gradients_in_theta + entry * z->free);
    }
    free(memory);
    return failed;
}
