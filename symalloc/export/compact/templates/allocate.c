// <insert title>
// <insert include>

#include <math.h>
#include <stdbool.h>

static const double EPS = 0x1p-52;
static const double FAR = 1e100; /* stands for infinity, so that no sum meets inf - inf */
// <if pieces>
// <insert pieces>
// <end>
enum { BREAKPOINTS = 1 }; /* of each user */ // <if SDM>
enum { BREAKPOINTS = 2 }; /* of each user */ // <if SQ>

/* A user, a class, or a smooth piece of one: its bounds, and the columns that its formulas read. */
typedef struct {
    double low, high;
    double middle; /* a point that picks a piece's formula; NaN in a whole row */ // <if pieces>
    double capacity_price;
    double slope_at_low; // <if not curved>
    double slope_at_low, slope_at_high; // <if curved>
    // <insert row_fields>
} row;

/* A function at one point. The errors are in units of EPS. */
typedef struct { double value, slope, curvature, value_error, slope_error; } point;
typedef point function(double, const row *);

/* These hold only doubles, as they live in the caller's work array. */
typedef struct {
    row own;
    row pieces[USER_PIECES]; // <if user_pieces>
    double position;    /* among the caller's users */
    double y, most;     /* its amount; and that at the low end of its class's bracket */
    double over, under; /* its amounts at the two ends of the capacity price's bracket */
} user;

typedef struct {
    row own;
    double first, stop; /* its users' places */
    double x, price, price_under;
} user_class;

/* The sums over a class's users of their best responses, of the magnitudes of those, and of how fast they fall. */ // <if curved>
typedef struct { double total, size, sensitivity; } demand; // <if curved>
/* The sums over a class's users of their best responses, and of the magnitudes of those. */ // <if not curved>
typedef struct { double total, size; } demand; // <if not curved>
typedef struct { double price; demand sums; } breakpoint; // <if ordered>

typedef struct {
    int n, m;
    user *users; /* in order of class */
    user_class *classes;
    breakpoint *breakpoints; // <if ordered>
} problem;

static inline double smaller(double a, double b) { return b < a ? b : a; }
static inline double larger(double a, double b) { return b > a ? b : a; }
static inline double clip(double at, double low, double high) { return smaller(high, larger(low, at)); }
static inline bool is_within(double error, double bound) { return fabs(error) < bound && bound < INFINITY; }

/* Returns price*use, which is zero at a price of zero even if the use is infinite. */
static inline double charged(double price, double use) { return price == 0 ? 0 : price * use; }

// <insert formulas>

// <if own_use>
/* Returns eta - lambda*phi, a user's term in the Lagrangian (5). */
static inline point net_fee(double y, const row *u) {
    point own = eta(y, u), use = phi(y, u);
    double weight = -u->capacity_price;
// <else>
/* Returns mu + lambda*phi, a class's term in the Lagrangian (5). */
static inline point net_cost(double x, const row *c) {
    point own = mu(x, c), use = phi(x, c);
    double weight = c->capacity_price;
// <end>
    if (weight == 0) return own;
    return (point){own.value + weight * use.value, own.slope + weight * use.slope,
        own.curvature + weight * use.curvature, own.value_error + fabs(weight) * use.value_error,
        own.slope_error + fabs(weight) * use.slope_error};
}

/* Returns the middle of an interval, or a point nearer to zero if an end is far out. */
static double inside(double low, double high) {
    double reach = 1 + 3 * fabs(clip(0, low, high));
    return (larger(low, -reach) + smaller(high, reach)) / 2;
}

typedef struct { double low, high, at; int steps; } bracket;

/* Narrows a bracket, given a `side` that is positive if its point is below the root. Returns whether it is still open,
 * and then moves the point to the proposal, if that is safe. */
static bool narrow(bracket *b, double side, double proposal) {
    if (!(side < 0)) b->low = b->at;
    if (!(side > 0)) b->high = b->at;
    double margin = EPS * fabs(b->at) + 1e-300;
    if (!(b->high - b->low > 4 * margin) || ++b->steps >= 200) return false;
    bool is_safe = b->low <= proposal && proposal <= b->high;
    if (b->steps > 16 && (b->steps % 2 || !is_safe)) { /* geometric means close any bracket in 64 */
        double mean = sqrt(fabs(b->low) + 1e-300) * sqrt(fabs(b->high) + 1e-300);
        proposal = b->low >= 0 ? mean : b->high <= 0 ? -mean : 0;
    } else if (!is_safe) proposal = inside(b->low, b->high);
    b->at = clip(proposal, b->low + margin, b->high - margin);
    return true;
}

/* Returns the convex combination of two amounts that leaves no excess, computed from the nearer one. */
static double combine(double first, double second, double first_excess, double second_excess) {
    double share = clip(first_excess / (first_excess - second_excess), 0, 1);
    double rest = clip(second_excess / (second_excess - first_excess), 0, 1);
    return share < rest ? first + share * (second - first) : second + rest * (first - second);
}
// <if pieces>

/* Cuts a row at its kinks into `count` pieces, of which some may be empty. */
static void cut(const row *whole, double *kinks, int count, row *pieces) {
    double low = whole->low;
    for (int k = 0; k < count; k++) {
        double high = whole->high;
        for (int other = 0; other < count - 1; other++)
            if (low < kinks[other] && kinks[other] < high) high = kinks[other];
        pieces[k] = *whole;
        pieces[k].low = low;
        pieces[k].high = high;
        pieces[k].middle = inside(low, high);
        low = high;
    }
}
// <end>

// <if curved>
/* Returns the best response (18) of a smooth row to a class price, and adds how fast it falls to `sensitivity`. */
static inline double best_response(const row *u, double price, double *sensitivity) {
    if (u->slope_at_low <= price) return u->low;
    if (u->slope_at_high >= price) return u->high;
// <if searched>
    bracket b = {u->low, u->high, inside(u->low, u->high), 0};
    point fee;
    double excess;
    do {
        fee = net_fee(b.at, u);
        excess = isnan(fee.slope) ? -b.at : fee.slope - price;
    } while (narrow(&b, is_within(excess, EPS * fee.slope_error) ? 0 : excess, b.at - excess / fee.curvature));
    *sensitivity -= 1 / fee.curvature;
    return b.low;
// <else>
    return clip(inverse_slope(price, u, sensitivity), u->low, u->high);
// <end>
}
// <else>
/* Returns the best response (13) of a row with a fixed price. If it is tied, it takes the least. */
static inline double best_response(const row *u, double price) { return u->slope_at_low <= price ? u->low : u->high; }
// <end>

/* Sets each of a class's users to its best response, and returns the sums. */
static demand demand_at(const problem *p, const user_class *c, double price) {
    demand sums = {0};
    for (user *u = p->users + (int)c->first, *stop = p->users + (int)c->stop; u < stop; u++) {
// <if user_pieces>
        double origin = clip(0, u->own.low, u->own.high); /* its amount is what its pieces add to this point */
        u->y = origin;
        for (row *piece = u->pieces; piece < u->pieces + USER_PIECES && piece->low < piece->high; piece++)
            u->y += best_response(piece, price, &sums.sensitivity) - clip(origin, piece->low, piece->high); // <if curved>
            u->y += best_response(piece, price) - clip(origin, piece->low, piece->high); // <if not curved>
// <else>
        u->y = best_response(&u->own, price, &sums.sensitivity); // <if curved>
        u->y = best_response(&u->own, price); // <if not curved>
// <end>
        sums.total += u->y;
        sums.size += fabs(u->y);
    }
    return sums;
}

/* Compares demand with supply by conditions (12) and (17). Returns a number that is positive if the price is too low,
 * and proposes the price that would balance them. */
static inline double test_price(const row *c, double price, demand sums, double *proposal) {
    double noise = 64 * EPS * sums.size;
    double allowed = clip(sums.total, c->low, c->high);
    double beyond = fabs(sums.total - allowed) > noise ? sums.total - allowed : 0;
    point cost = net_cost(allowed, c);
    double marginal = isnan(cost.slope) ? sums.total * FAR : cost.slope;
// <if curved>
    double weight = charged(sums.sensitivity, cost.curvature);
    double newton = (marginal + charged(beyond, cost.curvature) + weight * price) / (1 + weight);
    double at_high = price + (allowed - c->high + beyond) / sums.sensitivity;
    double at_low = price + (allowed - c->low + beyond) / sums.sensitivity;
    *proposal = smaller(larger(newton, at_high), at_low);
// <else>
    *proposal = beyond != 0 ? beyond * INFINITY : marginal;
// <end>
    bool is_level = is_within(marginal - price, EPS * cost.slope_error + cost.curvature * noise);
    bool has_room = (marginal > price ? allowed - c->low : c->high - allowed) > noise;
    return beyond != 0 ? beyond : has_room && !is_level ? marginal - price : 0;
}

/* Finds the slopes at the bounds of a class's users, which are the prices at which they meet those bounds. */
static void find_slopes(const problem *p, const user_class *c) {
    for (user *u = p->users + (int)c->first; u < p->users + (int)c->stop; u++) {
// <if user_pieces>
        for (row *r = u->pieces; r < u->pieces + USER_PIECES; r++) {
            r->capacity_price = c->own.capacity_price; // <if own_use>
            r->slope_at_low = net_fee(r->low, r).slope;
            r->slope_at_high = net_fee(r->high, r).slope; // <if curved>
        }
// <else>
        u->own.capacity_price = c->own.capacity_price; // <if own_use>
        u->own.slope_at_low = net_fee(u->own.low, &u->own).slope;
        u->own.slope_at_high = net_fee(u->own.high, &u->own).slope; // <if curved>
// <end>
    }
// <if ordered>
    /* Order them, by Shell's sort. The demand at each is found when it is first needed. */
    breakpoint *list = p->breakpoints + BREAKPOINTS * (size_t)c->first;
    long count = BREAKPOINTS * (long)(c->stop - c->first);
    for (long k = 0; k < count; k++) {
        const row *u = &p->users[(int)c->first + k / BREAKPOINTS].own;
        list[k] = (breakpoint){u->slope_at_low, {.total = NAN}}; // <if SDM>
        list[k] = (breakpoint){k % 2 ? u->slope_at_low : u->slope_at_high, {.total = NAN}}; // <if SQ>
    }
    for (long stride = count / 5 | 1; stride > 0; stride = stride > 1 ? stride / 3 | 1 : 0)
        for (long k = stride, place; k < count; k++) {
            double price = list[k].price;
            for (place = k; place >= stride && list[place - stride].price > price; place -= stride)
                list[place].price = list[place - stride].price;
            list[place].price = price;
        }
// <end>
}

/* Solves one class problem (5)-(6), and leaves the amounts with its users. */
static void solve_class(const problem *p, user_class *c) {
    double side, proposal;
// <if ordered>
    /* SDM: among the users' ordered prices, find the step of the demand staircase that supply crosses. */ // <if SDM>
    /* SQ: among the ordered breakpoints, find the segment of the piecewise-linear demand that supply crosses. */ // <if SQ>
    bracket b = {-FAR * FAR, FAR * FAR, 0, 0};
    for (size_t first = BREAKPOINTS * (size_t)c->first, last = BREAKPOINTS * (size_t)c->stop; first < last;) {
        size_t middle = (first + last) / 2;
        breakpoint *at = p->breakpoints + middle;
        if (isnan(at->sums.total)) at->sums = demand_at(p, c, at->price);
        if (test_price(&c->own, at->price, at->sums, &proposal) > 0) first = middle + 1, b.low = at->price;
        else last = middle, b.high = at->price;
    }
    /* Demand is constant there, so the marginal cost is the price, unless the step's own price is. */ // <if SDM>
    /* Demand and supply are linear there, so one equation gives the price. */ // <if SQ>
    b.at = clip(0, nextafter(b.low, b.high), nextafter(b.high, b.low));
    if (test_price(&c->own, b.at, demand_at(p, c, b.at), &proposal) != 0) b.at = clip(proposal, b.low, b.high);
    b.high = b.at;
    b.low = nextafter(b.at, -INFINITY);
    demand sums = demand_at(p, c, b.at);
    side = test_price(&c->own, b.at, sums, &proposal);
// <else>
    /* BS: close a bracket on the class price, by safeguarded Newton steps from its last value. */
    bracket b = {-FAR * FAR, FAR * FAR, fabs(c->price) < 1e50 ? c->price : 0, 0};
    demand sums;
    do {
        sums = demand_at(p, c, b.at);
        side = test_price(&c->own, b.at, sums, &proposal);
    } while (narrow(&b, side, proposal));
// <end>
    c->price = b.high;
    c->x = clip(sums.total, c->own.low, c->own.high);
    if (side == 0) return;

    /* Demand jumps at the price. The class then supplies its best total within the jump, and tied users share it. */
    user *first = p->users + (int)c->first, *stop = p->users + (int)c->stop;
    double most = demand_at(p, c, b.low).total;
    for (user *u = first; u < stop; u++) u->most = u->y;
    double least = demand_at(p, c, b.high).total;
    bracket total = {clip(least, c->own.low, c->own.high), clip(most, c->own.low, c->own.high), 0, 0};
    total.at = total.low = net_cost(total.high, &c->own).slope < b.low ? total.high : total.low;
    point cost;
    do {
        cost = net_cost(total.at, &c->own);
        side = isnan(cost.slope) ? -total.at : c->price - cost.slope;
    } while (narrow(&total, side, total.at + side / cost.curvature));
    c->x = total.low;
    for (user *u = first; u < stop; u++) u->y = combine(u->most, u->y, most - c->x, least - c->x);
}

/* Solves every class at one capacity price, and returns how far the use exceeds the capacity: zero within rounding. */
static double excess_at(const problem *p, double capacity_price, double capacity) {
    double used = 0, size = 0;
    for (user_class *c = p->classes; c < p->classes + p->m; c++) {
        c->own.capacity_price = capacity_price;
// <if own_use>
        find_slopes(p, c);
        solve_class(p, c);
    }
    for (user *u = p->users; u < p->users + p->n; u++) {
        double use = phi(u->y, &u->own).value;
// <else>
        solve_class(p, c);
        double use = phi(c->x, &c->own).value;
// <end>
        used += use;
        size += fabs(use);
    }
    double excess = isnan(used - capacity) ? INFINITY : used - capacity;
    return is_within(excess, 1e-13 * size) ? 0 : excess;
}

/* Solves the dual (4) by safeguarded secant steps on lambda, and recovers an allocation from the bracket's ends.
 * Returns lambda, or NaN if no price meets the capacity. */
static double search_capacity_price(const problem *p, double capacity) {
    bracket b = {0, FAR, 0, 0}; // <if not equality>
    bracket b = {-FAR, FAR, 0, 0}; // <if equality>
    double over = NAN, under = NAN, last_price = NAN, last_excess = NAN, proposal;
    do {
        double excess = excess_at(p, b.at, capacity);
        if (excess == 0 || (excess < 0 && b.at == 0)) return b.at; // <if not equality>
        if (excess == 0) return b.at; // <if equality>
        *(excess > 0 ? &over : &under) = excess;
        for (user *u = p->users; u < p->users + p->n; u++) *(excess > 0 ? &u->over : &u->under) = u->y;
        for (user_class *c = p->classes; c < p->classes + p->m && excess < 0; c++) c->price_under = c->price;
        proposal = b.at - excess * (b.at - last_price) / (excess - last_excess);
        last_price = b.at;
        last_excess = excess;
    } while (narrow(&b, last_excess, proposal) && fabs(last_price) < 1e-10 * FAR);
    if (isnan(over) || isnan(under)) return NAN;
    for (user *u = p->users; u < p->users + p->n; u++) u->y = combine(u->over, u->under, over, under);
    for (user_class *c = p->classes; c < p->classes + p->m; c++) c->price = c->price_under;
    return b.high;
}

/* Bounds what a smooth row could still gain at its price: a concave `sign*term` lies below each of its tangents.
 * The last step is to the bound, which may be endless. A slope within rounding of the price is then a tie. */
static inline double gain_of(function *term, double sign, const row *r, double y, double price, double reach) {
    const double distances[] = {1e-12 * reach, reach, INFINITY}, roundings[] = {EPS, EPS, -64 * EPS};
    const point here = term(y, r);
    double gain = 0;
    for (int way = -1; way <= 1; way += 2) {
        double start = y;
        for (int k = 0; k < 3 && start != (way > 0 ? r->high : r->low); k++) {
            point at = k ? term(start, r) : here;
            double slope = way * sign * (at.slope - price) + roundings[k] * (at.slope_error + fabs(price));
            if (slope <= 0) break;
            double stop = clip(y + way * distances[k], r->low, r->high);
            gain += slope * fabs(stop - start);
            start = stop;
        }
    }
    return gain;
}

typedef struct { double objective, gap, allowance; bool is_proved; } certificate;
typedef bool conditions(double, const row *);

// <if pieces>
/* Adds a row's gain to the gap, piece by piece. Each piece must meet its conditions and, at its ends, the whole
 * function; and `sign*term` must have no convex kink. */
static void audit(certificate *sums, function *term, conditions *hold, double sign, const row *whole, double *kinks,
    int count, double y, double price, double reach) {
    row pieces[USER_PIECES > CLASS_PIECES ? USER_PIECES : CLASS_PIECES];
    cut(whole, kinks, count, pieces);
    double slope_before = INFINITY;
    for (row *r = pieces; r < pieces + count && r->low < r->high; r++) {
        sums->gap += gain_of(term, sign, r, clip(y, r->low, r->high), price, reach);
        for (int is_high = 0; is_high <= 1; is_high++) {
            double end = is_high ? r->high : r->low, value = term(end, whole).value;
            point own = term(end, r);
            double noise = 1e-13 * (own.value_error + fabs(value) + fabs(end * own.slope));
            bool meets = own.value == value || fabs(own.value - value) < noise;
            sums->is_proved &= hold(end, r) && (meets || fabs(end) == FAR);
            if (is_high) slope_before = sign * own.slope + 1e-13 * own.slope_error;
            else if (r > pieces) sums->is_proved &= sign * own.slope - 1e-13 * own.slope_error <= slope_before;
        }
    }
}
// <else>
/* Adds a row's gain to the gap, and tests its conditions at both of its bounds. */
static inline void audit(certificate *sums, function *term, conditions *hold, double sign, const row *r, double y,
    double price, double reach) {
    sums->gap += gain_of(term, sign, r, y, price, reach);
    sums->is_proved &= r->low == r->high || (hold(r->low, r) && hold(r->high, r));
}
// <end>

/* Adds a term to the objective. The second part of its allowance serves where the optimum is zero. */
static inline void add_term(certificate *sums, double sign, point term, double amount) {
    sums->objective += sign * term.value;
    sums->gap += EPS * term.value_error;
    sums->allowance += 1e-9 * fabs(term.value) + charged(1e-22 * amount * amount, fabs(term.curvature));
}

/* The duality gap is what users and classes could still gain, plus the worth of the slack, plus rounding. */
static certificate certify(const problem *p, double capacity_price, double capacity) {
    certificate sums = {0, 0, 0, true};
    double used = 0, use_size = 0, use_error = 0, size = 0;
    bool is_feasible = true;
    for (user *u = p->users; u < p->users + p->n; u++) {
        u->y = clip(u->y, u->own.low, u->own.high);
        size += fabs(u->y);
    }
    for (user_class *c = p->classes; c < p->classes + p->m; c++) {
        double total = 0, class_size = 0;
        double kinks[USER_PIECES + CLASS_PIECES]; // <if pieces>
        for (user *u = p->users + (int)c->first; u < p->users + (int)c->stop; u++) {
            total += u->y;
            class_size += fabs(u->y);
            u->own.capacity_price = capacity_price; // <if own_use>
            add_term(&sums, 1, eta(u->y, &u->own), u->y);
            double reach = fabs(u->y) + size / p->n;
            user_kinks(&u->own, kinks); // <if user_pieces>
            audit(&sums, net_fee, user_conditions, 1, &u->own, kinks, USER_PIECES, u->y, c->price, reach); // <if pieces>
            audit(&sums, net_fee, user_conditions, 1, &u->own, u->y, c->price, reach); // <if not pieces>
// <if own_use>
            point use = phi(u->y, &u->own);
            used += use.value;
            use_size += fabs(use.value);
            use_error += use.value_error + fabs(use.value);
// <end>
        }
        double x = clip(total, c->own.low, c->own.high);
        is_feasible &= fabs(total - x) <= 1e-9 * class_size;
        point cost = mu(x, &c->own);
        sums.gap += charged(fabs(total - x) + EPS * fabs(x), fabs(c->price) + fabs(cost.slope));
        c->own.capacity_price = capacity_price; // <if not own_use>
        add_term(&sums, -1, cost, x);
        double reach = fabs(x) + size / p->m;
        class_kinks(&c->own, kinks); // <if class_pieces>
        audit(&sums, net_cost, class_conditions, -1, &c->own, kinks, CLASS_PIECES, x, c->price, reach); // <if pieces>
        audit(&sums, net_cost, class_conditions, -1, &c->own, x, c->price, reach); // <if not pieces>
// <if not own_use>
        point use = phi(x, &c->own);
        used += use.value;
        use_size += fabs(use.value);
        use_error += use.value_error + fabs(use.value);
// <end>
    }
    is_feasible &= used - capacity <= 1e-9 * use_size; // <if not equality>
    is_feasible &= fabs(used - capacity) <= 1e-9 * use_size; // <if equality>
    sums.gap += is_feasible ? charged(fabs(capacity_price), fabs(capacity - used) + EPS * use_error) : INFINITY;
    return sums;
}

/* Copies the tables into rows, with the users in order of class. Returns a status. */
static int load(const problem *p, const allocate_users *users, const allocate_classes *classes,
    const allocate_parameters *parameters) {
    // <insert missing>
    for (int i = 0; i < p->m; i++) p->classes[i] = (user_class){.stop = 0};
    for (int j = 0; j < p->n; j++) {
        int i = users->class_index ? users->class_index[j] : 0;
        if (i < 0 || i >= p->m) return allocate_invalid;
        p->classes[i].stop++;
    }
    for (int i = 0, place = 0; i < p->m; i++) {
        p->classes[i].first = place;
        place += (int)p->classes[i].stop;
        p->classes[i].stop = p->classes[i].first;
    }
    for (int j = 0; j < p->n; j++) {
        int i = users->class_index ? users->class_index[j] : 0;
        user *added = p->users + (int)p->classes[i].stop++;
        row *u = &added->own;
        added->position = j;
        // <insert user_row>
        u->middle = NAN; // <if pieces>
        if (!(u->low <= u->high && u->low < FAR && u->high > -FAR)) return allocate_invalid;
        u->low = larger(u->low, -FAR);
        u->high = smaller(u->high, FAR);
// <if user_pieces>
        double kinks[USER_PIECES];
        user_kinks(u, kinks);
        cut(u, kinks, USER_PIECES, added->pieces);
// <end>
    }
    for (int i = 0; i < p->m; i++) {
        row *c = &p->classes[i].own;
        // <insert class_row>
        c->middle = NAN; // <if pieces>
        if (!(c->low <= c->high)) return allocate_invalid;
        double least = 0, most = 0;
        for (user *u = p->users + (int)p->classes[i].first; u < p->users + (int)p->classes[i].stop; u++) {
            least = larger(least + u->own.low, -FAR);
            most = smaller(most + u->own.high, FAR);
        }
        if (c->low - most > 1e-9 * fabs(most) || least - c->high > 1e-9 * fabs(least)) return allocate_infeasible;
        c->low = clip(c->low, least, most);
        c->high = clip(c->high, least, most);
        find_slopes(p, p->classes + i); // <if not own_use>
    }
    return allocate_success;
}

size_t allocate_work_size(int users, int classes) {
    size_t for_each_user = sizeof(user) + BREAKPOINTS * sizeof(breakpoint); // <if ordered>
    size_t for_each_user = sizeof(user); // <if not ordered>
    return (size_t)(larger(users, 0) * for_each_user + larger(classes, 1) * sizeof(user_class)) / sizeof(double);
}

int allocate_solve(const allocate_users *users, const allocate_classes *classes, const allocate_parameters *parameters,
    double capacity, double *y, double *work, allocate_result *result) {
    static const allocate_classes one_class = {.count = 1};
// <if parameters>
    // <insert defaults>
// <end>
    if (!result) return allocate_invalid;
    *result = (allocate_result){NAN, NAN, INFINITY, 0};
    if (!classes) classes = &one_class;
    if (!users || !y || !work || users->count < 1 || classes->count < 1 || isnan(capacity)) return allocate_invalid;
    capacity = -capacity; /* as phi is negated */ // <if at_least>
    problem p = {.n = users->count, .m = classes->count, .users = (user *)work};
    p.classes = (user_class *)(p.users + p.n);
    p.breakpoints = (breakpoint *)(p.classes + p.m); // <if ordered>
    int status = load(&p, users, classes, parameters ? parameters : &defaults); // <if parameters>
    int status = load(&p, users, classes, parameters); // <if not parameters>
    if (status != allocate_success) return status;

    double capacity_price = search_capacity_price(&p, capacity);
    if (isnan(capacity_price)) return allocate_infeasible;
    certificate sums = certify(&p, capacity_price, capacity);
    for (user *u = p.users; u < p.users + p.n; u++) {
        if (!(fabs(u->y) <= 1e-10 * FAR && isfinite(sums.objective))) return allocate_unbounded;
        y[(int)u->position] = u->y;
    }
    result->objective = sums.objective; // <if not cost>
    result->objective = -sums.objective; // <if cost>
    result->capacity_price = capacity_price; // <if not negated_price>
    result->capacity_price = 0 - capacity_price; // <if negated_price>
    result->gap = sums.gap;
    result->certified = sums.is_proved && sums.gap <= sums.allowance && isfinite(sums.allowance);
    return allocate_success;
}
