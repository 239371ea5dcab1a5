/* The expected maximum of lines in one normal variable, with its gradient. numerics/lines.py states the formula. */

#include "lanes.h"

#define FARTHEST_CORNER 5e102 /* Beyond, its gradient would overflow. */
#define LOG_OF_NOTHING (-0x1.fffffffffffffp1022)
#define ROOT_OF_2_PI 2.5066282746310002

typedef struct {
    count line;
    double from, term, mills, rest;
} Piece;

/* At t >= 0: Mills' ratio Phi(-t) / phi(t), and 1 - t mills, which is E[(Z - t)+] / phi(t). */
static void tail(double t, double *mills, double *rest) {
    if (t < 25) {
        *mills = erfc(t / M_SQRT2) * exp(t * t / 2) * ROOT_OF_2_PI / 2;
        *rest = 1 - t * *mills;
        return;
    }
    double s = 1 / (t * t);
    *rest = s * (1 - 3 * s * (1 - 5 * s * (1 - 7 * s * (1 - 9 * s * (1 - 11 * s * (1 - 13 * s))))));
    *mills = (1 - *rest) / t;
}

/* The upper envelope's pieces from the left. Each next line is the first to overtake, and of several the steepest. */
static count wrap(count m, const double *a, const double *b, count *steeper, Piece *pieces) {
    count line = 0, size = 0, left = m;
    for (count i = 0; i < m; i++) {
        steeper[i] = i;
        if (b[i] < b[line] || (b[i] == b[line] && a[i] > a[line])) line = i;
    }
    for (double from = -INFINITY; line >= 0;) {
        pieces[size++] = (Piece){line, from, 0, 0, 0};
        count next = -1, kept = 0;
        from = INFINITY;
        for (count k = 0; k < left; k++) {
            count i = steeper[k];
            if (!(b[i] > b[line])) continue;
            steeper[kept++] = i;
            double crossing = (a[line] - a[i]) / (b[i] - b[line]);
            if (crossing < from || (crossing == from && next >= 0 && b[i] > b[next])) from = crossing, next = i;
        }
        line = next, left = kept;
    }
    return size;
}

/* For m lines, the logarithm of the gain. Its gradients are added to `by_a` and `by_b`. */
static double gain(count m, const double *a, const double *b, count *steeper, Piece *pieces, double *by_a, double *by_b) {
    for (count i = 0; i < m; i++)
        if (isnan(a[i] + b[i])) return NAN;
    count size = wrap(m, a, b, steeper, pieces);
    double highest = LOG_OF_NOTHING, sum = 0;
    for (Piece *own = pieces + 1; own < pieces + size; own++) {
        double t = fabs(own->from), step = fmax(b[own->line] - b[own[-1].line], 1e-150);
        own->term = -INFINITY;
        if (!(t < FARTHEST_CORNER)) continue;
        tail(t, &own->mills, &own->rest);
        own->term = log(step / ROOT_OF_2_PI) + log(own->rest) - t * t / 2;
        highest = fmax(highest, own->term);
    }
    for (count k = 1; k < size; k++) sum += pieces[k].term = exp(pieces[k].term - highest);
    for (Piece *own = pieces + 1; own < pieces + size; own++) {
        if (own->term == 0) continue;
        double by_step = own->term / sum / (fmax(b[own->line] - b[own[-1].line], 1e-150) * own->rest);
        double by_rise = by_step * own->mills * ((own->from > 0) - (own->from < 0));
        by_b[own->line] += by_step, by_b[own[-1].line] -= by_step;
        by_a[own->line] += by_rise, by_a[own[-1].line] -= by_rise;
    }
    return sum > 0 ? highest + log(sum) : LOG_OF_NOTHING;
}

int envelopes(count first, count last, count m, const double *intercepts, const double *slopes, double *out,
              double *by_intercepts, double *by_slopes) {
    Piece *pieces = malloc(m * (sizeof(Piece) + sizeof(count)));
    if (!pieces) return 1;
    for (count entry = first, at = first * m; entry < last; entry++, at += m)
        out[entry] = gain(m, intercepts + at, slopes + at, (count *)(pieces + m), pieces, by_intercepts + at, by_slopes + at);
    free(pieces);
    return 0;
}
