/* The algebra of a prediction. It keeps to what C and JavaScript have in common: it has no pointer arithmetic and no
 * integer division, and a function with two results returns a pair. */

/* The product of n entries of a, from i on, with those of b from j on. */
static double dot(const double *a, int i, const double *b, int j, int n)
{
    double s0 = 0, s1 = 0, s2 = 0, s3 = 0;
    int k = 0;
    for (; k + 4 <= n; k += 4) {
        s0 += a[i + k] * b[j + k];
        s1 += a[i + k + 1] * b[j + k + 1];
        s2 += a[i + k + 2] * b[j + k + 2];
        s3 += a[i + k + 3] * b[j + k + 3];
    }
    for (; k < n; k++) s0 += a[i + k] * b[j + k];
    return (s0 + s1) + (s2 + s3);
}

static double clamp(double x, double low, double high)
{
    return x < low ? low : x > high ? high : x;
}

static double normal_below(double z)
{
    return erfc(-z / sqrt(2)) / 2;
}

static double decay(double exponent)
{
    return exp(exponent < -150 ? -150 : exponent);
}

/* The squared distance between the first n entries of z and those of some points from i on. */
static double squared_distance(const double *z, const double *points, int i, int n)
{
    double squares = 0;
    for (int j = 0; j < n; j++) squares += (z[j] - points[i + j]) * (z[j] - points[i + j]);
    return squares;
}

/* The correlation of the scaled point z with one of a part's points. */
static double correlation(const struct part *part, const double *z, int point)
{
    int first = point * part->scaled;
    int joint = part->kernel == ADDITIVE ? part->scaled >> 1 : part->scaled;
    double t = 0;
    if (part->kernel == MATERN32_PRODUCT || part->kernel == MATERN52_PRODUCT) {
        int is_smoother = part->kernel == MATERN52_PRODUCT;
        double product = 1;
        for (int j = 0; j < joint; j++) {
            double gap = fabs(z[j] - part->points[first + j]) * sqrt(is_smoother ? 5 : 3);
            product *= is_smoother ? 1 + gap * (1 + gap / 3) : 1 + gap;
            t += gap;
        }
        return t > 700 ? 0 : product * exp(-t);
    }
    double squares = squared_distance(z, part->points, first, joint);
    if (part->kernel == GAUSSIAN) return decay(-squares / 2);
    if (part->kernel == RATIONAL_QUADRATIC) return 1 / (1 + squares / 2);
    if (part->kernel == MATERN12) return decay(-sqrt(squares));
    t = sqrt((part->kernel == MATERN52 ? 5 : 3) * squares);
    double value = (part->kernel == MATERN52 ? 1 + t * (1 + t / 3) : 1 + t) * decay(-t);
    if (part->kernel == MATERN32 || part->kernel == MATERN52) return value;
    value = part->shares[0] * value + (1 - part->shares[0]) * decay(-squares / 2);
    if (part->kernel == BLEND) return value;
    double additive = 0;
    for (int j = joint; j < part->scaled; j++) {
        double gap = z[j] - part->points[first + j];
        additive += decay(-gap * gap / 2);
    }
    return part->shares[1] * value + (1 - part->shares[1]) * additive / joint;
}

/* The covariance of the process at z with one of the observed derivatives: -k'(h) / h, times (z - site).tangent. */
static double with_derivative(const struct part *part, const double *z, int i)
{
    int first = (int)part->tangent_sites[i] * part->scaled;
    double squares = squared_distance(z, part->points, first, part->scaled);
    double along = 0;
    for (int j = 0; j < part->scaled; j++) along += (z[j] - part->points[first + j]) * part->tangents[i * part->scaled + j];
    if (part->kernel == GAUSSIAN) return along * decay(-squares / 2);
    if (part->kernel == RATIONAL_QUADRATIC) return along / ((1 + squares / 2) * (1 + squares / 2));
    double t = sqrt((part->kernel == MATERN52 ? 5 : 3) * squares);
    if (part->kernel == MATERN52) return along * (1 + t) * decay(-t) * 5 / 3;
    if (part->kernel == MATERN32) return along * 3 * decay(-t);
    return along * (part->shares[0] * 3 * decay(-t) + (1 - part->shares[0]) * decay(-squares / 2));
}

/* A polynomial's first columns: 1, each input, and then each product of two. */
static void trend_columns(const double *x, int count, double *columns)
{
    int first = 0, second = 0;
    for (int j = 0; j < count; j++) {
        if (j <= COLUMNS) {
            columns[j] = j ? x[j - 1] : 1;
        } else {
            columns[j] = x[first] * x[second];
            if (++second == COLUMNS) second = ++first;
        }
    }
}

/* The j-th input after a part's bends. Each has a row of centres, of rates, and of its two ends. */
static double bend(const struct part *part, double x, int j)
{
    for (int k = 0; k < part->bent; k++) {
        int at = 4 * COLUMNS * k + j;
        double centre = part->bends[at], rate = part->bends[at + COLUMNS];
        double straight = rate * (x - centre);
        double curved = clamp(straight, part->bends[at + 2 * COLUMNS], part->bends[at + 3 * COLUMNS]);
        x = centre + (log1p(curved) + (straight - curved) / (1 + curved)) / rate;
    }
    return x;
}

/* Write the mean, the variance, the prior variance, and the share of that which the runs leave unexplained. */
static void krige(const struct part *part, const double *x, double *result)
{
    double bent[COLUMNS] = {0};
    double centred[COLUMNS] = {0};
    double z[MOST_SCALED] = {0};
    double white[MOST_TREND] = {0};
    double to_points[MOST_POINTS] = {0};
    double r[MOST_ROWS] = {0};
    int n = part->observations;
    for (int j = 0; j < COLUMNS; j++) {
        bent[j] = bend(part, x[j], j);
        centred[j] = bent[j] - part->centre[j];
    }
    for (int j = 0; j < part->scaled; j++) z[j] = dot(part->rows, j * COLUMNS, centred, 0, COLUMNS);
    for (int i = 0; i < part->point_count; i++) to_points[i] = correlation(part, z, i);
    double scale = 1 / fmax(part->weights[0] + dot(part->weights, 1, to_points, 0, part->point_count), 1e-100);

    for (int i = 0; i < part->derivatives; i++) r[i] = with_derivative(part, z, i);
    for (int i = part->derivatives; i < n; i++) r[i] = to_points[i - part->derivatives];
    for (int i = 0, row = 0; i < n; row += ++i) r[i] = (r[i] - dot(part->factor, row, r, 0, i)) / part->factor[row + i];
    double signal = scale * dot(r, 0, part->residual, 0, n);
    double explained = dot(r, 0, r, 0, n);

    double trend = 0, uncertainty = 0;
    trend_columns(part->trend_is_bent ? bent : x, part->trend, white);
    for (int j = 0; j < part->trend; j++) {
        double seen = scale * dot(r, 0, part->trend_rows, j * n, n);
        int row = j * part->trend;
        white[j] = (white[j] - dot(part->trend_factor, row, white, 0, j)) / part->trend_factor[row + j];
        trend += white[j] * part->trend_scores[j];
        if (part->is_limit) {
            seen = fabs(seen / white[j]) < 1e-100 ? 1e-100 : seen / white[j];
            signal /= seen;
            uncertainty = explained * (1 / seen - 1) * (1 / seen - 1);
        } else {
            uncertainty += (white[j] - seen) * (white[j] - seen);
        }
    }
    result[0] = trend + signal;
    result[1] = part->variance * (scale * scale * fmax(1 - explained, tables.rounding) + uncertainty);
    result[2] = part->prior_variance * scale * scale;
    result[3] = 1 - explained;
}

/* Given variances, carried to x by inverse distance weighting of their logarithms. */
static double interpolated(const struct scatter *scatter, const double *x)
{
    double nearest = INFINITY, total = 0, sum = 0;
    for (int i = 0; i < scatter->given_count; i++)
        nearest = fmin(nearest, fmax(squared_distance(x, scatter->points, i * COLUMNS, COLUMNS), 1e-100));
    for (int i = 0; i < scatter->given_count; i++) {
        double squares = fmax(squared_distance(x, scatter->points, i * COLUMNS, COLUMNS), 1e-100);
        double weight = pow(nearest / squares, (COLUMNS + 1) * 0.5);
        total += weight;
        sum += weight * scatter->log_given[i];
    }
    return exp(sum / total);
}

/* What a run adds to the variance of a part. */
static double run_variance(const struct scatter *scatter, const double *x, double prior_variance)
{
    double noise = scatter->variance;
    if (scatter->field) {
        double smooth[4] = {0};
        krige(scatter->field, x, smooth);
        noise *= exp(smooth[0] + 2 * tanh(scatter->field_variance * smooth[3] / 4));
    }
    if (scatter->given_count) noise *= interpolated(scatter, x);
    return noise + scatter->roughness * prior_variance;
}

/* A value on a scale of the response, and the slope there: offset + gain * (u^power - 1), with u = rate * (y - pole). */
static struct pair warped(const struct transform *scale, double y)
{
    double inside = clamp(y, scale->low, scale->high);
    double gap = inside - scale->pole;
    double exponent = scale->power * log(scale->rate * gap);
    double value = scale->offset + scale->gain * expm1(exponent);
    double slope = scale->steepness * exp(exponent) / gap;
    if (y >= scale->floor) return pair_of(value + slope * (y - inside), slope);
    return pair_of(value + slope * scale->anchor * log(y / scale->anchor), slope * scale->anchor / y);
}

/* The response, and the slope of warped there. */
static struct pair unwarped(const struct transform *scale, double value)
{
    double inside = clamp(value, scale->least, scale->most);
    double rise = (inside - scale->offset) / scale->gain;
    double gap = exp(log1p(rise) / scale->power) / scale->rate;
    double slope = scale->steepness * (1 + rise) / gap;
    double beyond = (value - inside) / slope;
    if (value >= scale->least || scale->floor <= 0) return pair_of(fmax(scale->pole + gap, scale->floor) + beyond, slope);
    double relative = exp(fmax(beyond / scale->anchor, -300));
    return pair_of(scale->anchor * relative, slope / relative);
}

/* Write each term's mean and variance on the common scale, by the delta method. Return the noise of a run. */
static double evaluate(const struct mix *mix, const double *x, double *means, double *variances)
{
    double own[4] = {0};
    double extra = 0, noise = 0;
    if (mix->departure) {
        krige(mix->departure, x, own);
        extra = own[1] * fmax(mix->coefficients[0] + dot(mix->coefficients, 1, x, 0, COLUMNS), 1e-100);
    }
    for (int k = 0; k < mix->term_count; k++) {
        const struct term *term = mix->terms[k];
        double slope = 1;
        krige(term->part, x, own);
        means[k] = own[0];
        if (mix->scale) {
            struct pair response = unwarped(term->scale, own[0]);
            struct pair common = warped(mix->scale, response.first);
            means[k] = common.first;
            slope = common.second / response.second;
        }
        variances[k] = slope * slope * own[1] + extra;
        if (term->scatter) noise += term->weight * slope * slope * run_variance(term->scatter, x, own[2]);
    }
    return noise;
}

/* The mean and the variance of a mixture. */
static struct pair moments(const struct mix *mix, const double *means, const double *variances)
{
    double mean = 0, variance = 0;
    for (int k = 0; k < mix->term_count; k++) mean += mix->terms[k]->weight * means[k];
    for (int k = 0; k < mix->term_count; k++)
        variance += mix->terms[k]->weight * (variances[k] + (means[k] - mean) * (means[k] - mean));
    return pair_of(mean, variance);
}

/* A mixture's quantile, by Newton's method within a bracket, from t standard deviations about the mean. */
static double quantile(const struct mix *mix, const double *means, const double *variances, double noise, double probability, double t)
{
    struct pair whole = moments(mix, means, variances);
    double sd = sqrt(whole.second + noise), low = -7, high = 7;
    for (int step = 0; mix->term_count > 1 && step < 100; step++) {
        double excess = -probability, density = 1e-300;
        for (int k = 0; k < mix->term_count; k++) {
            double rate = 1 / sqrt(fmax(2 * (variances[k] + noise), 1e-100));
            double u = (means[k] - whole.first - sd * t) * rate;
            excess += mix->terms[k]->weight * erfc(u) / 2;
            density += mix->terms[k]->weight * decay(-u * u) * sd * rate * 0.5641895835477563;
        }
        if (excess < 0) low = t;
        else high = t;
        double next = t - excess / density;
        if (fabs(next - t) < 1e-10 || high - low < 1e-10) break;
        t = next > low && next < high && step < 30 ? next : (low + high) / 2;
    }
    return whole.first + sd * t;
}

/* An input that does not exist may have any value, and is given its middle one. */
static void put_at_rest(const double *inputs, double *rested)
{
    double is_absent[INPUTS] = {0};
    for (int j = 0; j < INPUTS; j++) rested[j] = inputs[j];
    for (int i = 0; i < tables.condition_count; i++) {
        const struct condition *condition = tables.conditions[i];
        for (int k = 0; k < condition->need_count; k++) {
            const struct need *need = condition->needs[k];
            int is_met = 0;
            for (int e = 0; e < need->entry_count; e++)
                if (fabs(inputs[need->parent] - need->entries[e]) <= tables.same_entry * fabs(need->entries[e])) is_met = 1;
            if (!is_met || is_absent[need->parent]) is_absent[condition->column] = 1;
        }
        if (is_absent[condition->column]) rested[condition->column] = condition->rest;
    }
}

/* Return 2 for a point that has no prediction, 1 for one that is well outside the runs, and otherwise 0. */
static int check(const double *inputs)
{
    int status = 0;
    for (int j = 0; j < INPUTS; j++) {
        int is_outside = inputs[j] < tables.least[j] || inputs[j] > tables.most[j];
        if (!isfinite(inputs[j])) return 2;
        if (tables.is_category[j] && (is_outside || inputs[j] != floor(inputs[j]))) return 2;
        if (is_outside) status = 1;
    }
    return status;
}

static double coded(const struct coding *coding, int column, double value)
{
    if (coding->levels[column] >= 0) return value == coding->levels[column] ? 1 : 0;
    if (!coding->is_log[column]) return (value - coding->low[column]) / coding->span[column];
    double relative = value / coding->low[column];
    return (log(fmax(relative, 1 / tables.log_reach)) + fmin(relative * tables.log_reach - 1, 0)) / coding->span[column];
}

static void encode(const double *inputs, double *x)
{
    double before[MOST_COLUMNS] = {0};
    for (int j = 0; j < INPUTS; j++) x[j] = inputs[j];
    for (int i = 0; i < tables.coding_count; i++) {
        const struct coding *coding = tables.codings[i];
        for (int j = 0; j < MOST_COLUMNS; j++) before[j] = x[j];
        for (int j = 0; j < coding->column_count; j++) x[j] = coded(coding, j, before[(int)coding->sources[j]]);
    }
}

/* Carry a value from the model's scale to the user's units. */
static double in_units(const struct outcome *outcome, const double *inputs, double latent)
{
    double y = outcome->shift + outcome->unit * latent;
    if (outcome->scale) y = unwarped(outcome->scale, y).first;
    y = clamp(outcome->is_probit ? normal_below(y) : y, outcome->floor, outcome->ceiling);
    if (tables.level_input < 0) return y;
    int level = (int)inputs[tables.level_input];
    return outcome->level_shifts[level] + outcome->level_sizes[level] * y;
}

/* The mean and the variance of an output's noise-free response, by quadrature over each term. */
static struct pair response_moments(const struct outcome *outcome, const double *inputs, const double *means, const double *variances)
{
    double centre = in_units(outcome, inputs, means[0]);
    double first = 0, second = 0;
    for (int k = 0; k < outcome->mix->term_count; k++) {
        for (int i = 0; i < NODES; i++) {
            double weight = outcome->mix->terms[k]->weight * tables.node_weights[i];
            double gap = in_units(outcome, inputs, means[k] + tables.nodes[i] * sqrt(variances[k])) - centre;
            first += weight * gap;
            second += weight * gap * gap;
        }
    }
    return pair_of(centre + first, fmax(second - first * first, 0));
}

static double dispersion(const struct quantiles *spread, double mean)
{
    return spread->scale * pow(fmax(mean, 0) + spread->offset, spread->power);
}

static double at_score(const struct quantiles *spread, int row, double score)
{
    double place = (score / tables.farthest + 1) * (SCORES - 1) * 0.5;
    int at = row * SCORES + (int)floor(place);
    return spread->quantiles[at] + (place - floor(place)) * (spread->quantiles[at + 1] - spread->quantiles[at]);
}

/* The run that has a normal score, given its mean and its whole variance. The table's rows are carried to that mean. */
static double tabulated(const struct outcome *outcome, double mean, double variance, double score)
{
    const struct quantiles *spread = outcome->spread;
    double inside = clamp(mean, spread->means[0], spread->means[spread->row_count - 1]);
    int row = 0;
    while (row < spread->row_count - 2 && inside >= spread->means[row + 1]) row++;
    double share = (inside - spread->means[row]) / (spread->means[row + 1] - spread->means[row]);
    double below = at_score(spread, row, score), above = at_score(spread, row + 1, score);
    double stretch = sqrt(variance / dispersion(spread, inside));
    double given = below + share * (above - below);
    double y = mean + stretch * (given - inside);
    if (outcome->floor > -1e300 && given < inside) {
        double before = fmax(inside - outcome->floor, 1e-100), after = fmax(mean - outcome->floor, 1e-100);
        y = outcome->floor + after * pow(clamp((given - outcome->floor) / before, 0, 1), stretch * before / after);
    }
    double nearest = share < 0.5 ? below : above;
    y = clamp(nearest <= outcome->floor || nearest >= outcome->ceiling ? nearest : y, outcome->floor, outcome->ceiling);
    return spread->is_whole ? floor(y + 0.5) : y;
}

/* The chance that a run of a yes/no output is 1. */
static double chance_of_one(const struct mix *mix, const double *means, const double *variances)
{
    double chance = 0;
    for (int k = 0; k < mix->term_count; k++) chance += mix->terms[k]->weight * normal_below(means[k] / sqrt(1 + variances[k]));
    return chance;
}

/* The interval of a run that follows a table. */
static struct pair tabulated_interval(const struct outcome *outcome, const double *x, struct pair response)
{
    const struct quantiles *spread = outcome->spread;
    double variance = response.second + dispersion(spread, response.first) * (spread->field ? run_variance(spread->field, x, 0) : 1);
    double lower = tabulated(outcome, response.first, variance, -tables.upper_z);
    return pair_of(lower, tabulated(outcome, response.first, variance, tables.upper_z));
}

/* Write the median and the interval of an output that has a mixture of its own. */
static void of_mixture(const struct outcome *outcome, const double *inputs, const double *x, double *result)
{
    double means[MOST_TERMS] = {0};
    double variances[MOST_TERMS] = {0};
    double noise = evaluate(outcome->mix, x, means, variances);
    result[0] = in_units(outcome, inputs, quantile(outcome->mix, means, variances, 0, 0.5, 0));
    double chance = outcome->is_probit ? chance_of_one(outcome->mix, means, variances) : 0;
    if (outcome->is_probit && tables.gives_chances) result[0] = chance;
    if (outcome->spread) {
        struct pair ends = outcome->is_probit ? pair_of(chance > 0.975 ? 1 : 0, chance > 0.025 ? 1 : 0)
                                              : tabulated_interval(outcome, x, response_moments(outcome, inputs, means, variances));
        result[1] = ends.first;
        result[2] = ends.second;
        return;
    }
    result[1] = in_units(outcome, inputs, quantile(outcome->mix, means, variances, noise, 0.025, -tables.upper_z));
    result[2] = in_units(outcome, inputs, quantile(outcome->mix, means, variances, noise, 0.975, tables.upper_z));
}

/* The same for one that shares a basis, given the means and the variances of all the components. */
static void of_basis(const struct outcome *outcome, const double *inputs, const double *means, const double *variances, double *result)
{
    double mean = dot(outcome->loadings, 0, means, outcome->first, outcome->component_count);
    double variance = outcome->residual + outcome->noise;
    for (int k = 0; k < outcome->component_count; k++)
        variance += outcome->loadings[k] * outcome->loadings[k] * variances[outcome->first + k];
    result[0] = in_units(outcome, inputs, mean);
    result[1] = in_units(outcome, inputs, mean - tables.upper_z * sqrt(variance));
    result[2] = in_units(outcome, inputs, mean + tables.upper_z * sqrt(variance));
}

static void evaluate_components(const double *x, double *component_means, double *component_variances)
{
    double means[MOST_TERMS] = {0};
    double variances[MOST_TERMS] = {0};
    for (int k = 0; k < tables.component_count; k++) {
        double noise = evaluate(tables.components[k], x, means, variances);
        struct pair whole = moments(tables.components[k], means, variances);
        component_means[k] = whole.first;
        component_variances[k] = whole.second + noise;
    }
}

/* Write the outputs from the first, and before the end. */
static int predict_some(const double *given, int first, int end, double *median, double *lower, double *upper)
{
    double inputs[INPUTS] = {0};
    double x[MOST_COLUMNS] = {0};
    double means[MOST_COMPONENTS] = {0};
    double variances[MOST_COMPONENTS] = {0};
    double result[3] = {0};
    put_at_rest(given, inputs);
    int status = check(inputs);
    int has_basis = 0;
    for (int j = first; j < end; j++)
        if (!tables.outcomes[j]->mix) has_basis = 1;
    if (status != 2) encode(inputs, x);
    if (status != 2 && has_basis) evaluate_components(x, means, variances);
    for (int j = first; j < end; j++) {
        const struct outcome *outcome = tables.outcomes[j];
        if (status == 2) result[0] = result[1] = result[2] = NAN;
        else if (outcome->mix) of_mixture(outcome, inputs, x, result);
        else of_basis(outcome, inputs, means, variances, result);
        if (median) median[j] = result[0];
        if (lower) lower[j] = result[1];
        if (upper) upper[j] = result[2];
    }
    return status;
}
