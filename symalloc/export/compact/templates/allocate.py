# <insert title>

from collections import namedtuple
from types import SimpleNamespace

import numpy as np
# <insert imports>

Solution = namedtuple("Solution", "y x objective capacity_price gap certified")
Point = namedtuple("Point", "value slope curvature value_error slope_error")  # errors are in units of EPS
Trial = namedtuple("Trial", "price excess y class_prices")
EPS = 2.0**-52
FAR = 1e100  # stands for infinity, so that no sum meets inf - inf. A class price may reach its square.
# <insert constants>

# <insert formulas>

def charged(price, use):
    """Return price*use, which is zero at a price of zero even if the use is infinite."""
    return np.where(price == 0, 0.0, price * use)

# <if own_use>
def net_fee(y, u):
    """Return eta - lambda*phi, a user's term in the Lagrangian (5)."""
    weights = [-u.capacity_price] * 3 + [abs(u.capacity_price)] * 2
    return Point(*(fee + charged(weight, use) for fee, weight, use in zip(eta(y, u), weights, phi(y, u))))
# <else>
def net_cost(x, c):
    """Return mu + lambda*phi, a class's term in the Lagrangian (5)."""
    weights = [c.capacity_price] * 3 + [abs(c.capacity_price)] * 2
    return Point(*(cost + charged(weight, use) for cost, weight, use in zip(mu(x, c), weights, phi(x, c))))
# <end>

def inside(low, high):
    """Return the middle of an interval, or a point nearer to zero if an end is far out."""
    reach = 1 + 3 * abs(np.clip(0.0, low, high))
    return (np.maximum(low, -reach) + np.minimum(high, reach)) / 2

def find_root(test, low, high, at):
    """Close a bracket. `test(at)` returns a number that is positive below the root, and a proposal for the root."""
    for step in range(200):
        side, proposal = test(at)
        low = np.where(side < 0, low, at)
        high = np.where(side > 0, high, at)
        margin = EPS * abs(at) + 1e-300
        if not (is_open := high - low > 4 * margin).any():
            break
        # After 16 steps, every other one is a geometric mean, which closes any bracket in 64.
        mean = np.sign(np.sign(low) + np.sign(high)) * np.sqrt(abs(low) + 1e-300) * np.sqrt(abs(high) + 1e-300)
        is_trusted = (low <= proposal) & (proposal <= high) & (step < 16 or step % 2 == 1)
        proposal = np.where(is_trusted, proposal, inside(low, high) if step < 16 else mean)
        at = np.where(is_open, np.clip(proposal, low + margin, high - margin), at)
    return low, high

def combine(first, second, first_excess, second_excess):
    """Return the convex combination of two allocations that has no excess, computed from the nearer one."""
    share = np.clip(first_excess / (first_excess - second_excess), 0, 1)
    rest = np.nan_to_num(np.clip(second_excess / (second_excess - first_excess), 0, 1))
    return np.where(share < rest, first + share * (second - first), second + rest * (first - second))
# <if pieces>

def cut(rows, kinks):
    """Return the smooth pieces of each row, as rows of their own."""
    ends = np.sort([rows.low, *(np.fmin(np.fmax(kink, rows.low), rows.high) for kink in kinks), rows.high], axis=0)
    row, place = np.nonzero((ends[:-1] < ends[1:]).T)
    low, high = ends[place, row], ends[place + 1, row]
    columns = {name: column[row] for name, column in vars(rows).items() if np.ndim(column)}
    return SimpleNamespace(**columns | {"low": low, "high": high, "row": row, "middle": inside(low, high)})
# <end>

def demand(class_prices, users):
# <if curved>
    """Return each user's best response (18) to its class's price, and how fast that falls as the price rises."""
# <else>
    """Return each user's best response (13) to its class's price. A tied user takes the least."""
# <end>
    u = users.pieces  # <if user_pieces>
    u = users  # <if not user_pieces>
    price = class_prices[u.class_index]
# <if curved>
    is_inside = ~(u.slope_at_low <= price) & ~(u.slope_at_high >= price)
    bound = np.where(u.slope_at_low <= price, u.low, u.high)
# <if searched>

    def test(y):
        fee = net_fee(y, u)
        excess = np.where(np.isnan(fee.slope), -y, fee.slope - price)
        is_level = abs(excess) < EPS * np.nan_to_num(fee.slope_error, posinf=0)
        return np.where(is_level, 0.0, excess), y - excess / fee.curvature

    low, high = np.where(is_inside, [u.low, u.high], bound)
    y, _ = find_root(test, low, high, inside(low, high))
    sensitivity = -1 / net_fee(y, u).curvature
# <else>
    y, sensitivity = inverse_slope(price, u)
# <end>
    y = np.where(is_inside, np.fmin(np.fmax(y, u.low), u.high), bound)
    sensitivity = np.where(is_inside, sensitivity, 0.0)
# <else>
    y = np.where(u.slope_at_low <= price, u.low, u.high)
# <end>
# <if user_pieces>
    origin = np.clip(0.0, users.low, users.high)  # a user's amount is what its pieces add to this point
    y = origin + np.bincount(u.row, y - np.clip(origin[u.row], u.low, u.high), len(origin))
# <end>
    return y, np.bincount(u.class_index, sensitivity, len(class_prices))  # <if curved>
    return y  # <if not curved>

def solve_subproblem(capacity_price, u, c):
    """Solve the class problems (5)-(6) at one capacity price, and return the amounts and the class prices."""
    c.capacity_price = capacity_price  # <if not own_use>
    u.capacity_price = capacity_price  # <if own_use>
# <if user_pieces>
    pieces = u.pieces
    pieces.capacity_price = capacity_price  # <if own_use>
    pieces.slope_at_low = net_fee(pieces.low, pieces).slope
    pieces.slope_at_high = net_fee(pieces.high, pieces).slope  # <if curved>
# <else>
    u.slope_at_low = np.broadcast_to(net_fee(u.low, u).slope, len(u.low))
    u.slope_at_high = np.broadcast_to(net_fee(u.high, u).slope, len(u.low))  # <if curved>
# <end>

    def test_prices(prices):
        """Compare demand with supply by conditions (12) and (17), and propose the price that would balance them."""
        y, sensitivity = demand(prices, u)  # <if curved>
        y = demand(prices, u)  # <if not curved>
        x, noise = u.totals(y), 64 * EPS * u.totals(abs(y))
        allowed = np.clip(x, c.low, c.high)
        beyond = np.where(abs(x - allowed) > noise, x - allowed, 0.0)
        cost = net_cost(allowed, c)
        marginal = np.where(np.isnan(cost.slope), x * FAR, cost.slope)
        is_level = abs(marginal - prices) < np.nan_to_num(EPS * cost.slope_error + cost.curvature * noise, posinf=0)
        has_room = np.where(marginal > prices, x - c.low, c.high - x) > noise
        side = np.where(beyond != 0, beyond, np.where(has_room & ~is_level, marginal - prices, 0.0))
# <if curved>
        weight = charged(sensitivity, cost.curvature)
        newton = (marginal + charged(beyond, cost.curvature) + weight * prices) / (1 + weight)
        at_high, at_low = prices + (allowed - [c.high, c.low] + beyond) / sensitivity
        return side, np.fmin(np.fmax(newton, at_high), at_low)
# <else>
        return side, np.where(beyond != 0, beyond * np.inf, marginal)
# <end>

# <if ordered>
    # SDM: order the users' fixed prices, and find the step of the demand staircase that supply crosses.  # <if SDM>
    owners, breakpoints = u.class_index, u.slope_at_low  # <if SDM>
    # SQ: order the prices at which users meet a bound, and find the segment of demand that supply crosses.  # <if SQ>
    owners, breakpoints = np.tile(u.class_index, 2), np.append(u.slope_at_low, u.slope_at_high)  # <if SQ>
    breakpoints = np.append(breakpoints[np.lexsort((breakpoints, owners))], FAR**2)
    counts = np.bincount(owners, minlength=len(c.low))
    stop = counts.cumsum()
    first, last = stop - counts, stop
    while (is_open := first < last).any():
        middle = (first + last) // 2
        is_below = is_open & (test_prices(breakpoints[middle])[0] > 0)
        first, last = np.where(is_below, middle + 1, first), np.where(is_below, last, middle)
    low = np.where(first > stop - counts, breakpoints[first - 1], -(FAR**2))
    high = np.where(first < stop, breakpoints[first], FAR**2)
    # Demand is constant there, so the marginal cost is the price, unless the step's own price is.  # <if SDM>
    # Demand and supply are linear there, so one equation gives the price.  # <if SQ>
    start = np.clip(0.0, np.nextafter(low, high), np.nextafter(high, low))
    side, proposal = test_prices(start)
    prices = np.clip(np.where(side == 0, start, proposal), low, high)
    low, high = np.nextafter(prices, -np.inf), prices
# <else>
    # BS: close a bracket on each class's price, by safeguarded Newton steps from its last price.
    low, high = find_root(test_prices, -(FAR**2), FAR**2, np.where(abs(c.price) < FAR**0.5, c.price, 0.0))
    c.price = high
# <end>

    # Demand may jump at the price. The class then supplies its best total within the jump, and tied users share it.
    most, least = demand(low, u)[0], demand(high, u)[0]  # <if curved>
    most, least = demand(low, u), demand(high, u)  # <if not curved>
    x_least, x_most = np.clip([u.totals(least), u.totals(most)], c.low, c.high)
    x_least = np.where(net_cost(x_most, c).slope < low, x_most, x_least)

    def test_totals(x):
        cost = net_cost(x, c)
        return np.where(np.isnan(cost.slope), -x, high - cost.slope), x + (high - cost.slope) / cost.curvature

    x, _ = find_root(test_totals, x_least, x_most, x_least)
    return combine(most, least, (u.totals(most) - x)[u.class_index], (u.totals(least) - x)[u.class_index]), high

def search_capacity_price(capacity, u, c):
    """Solve the dual (4) by safeguarded secant steps on lambda, and recover an allocation from the bracket's ends."""
    latest = {}  # trial, by the sign of its excess

    def test(price):
        y, class_prices = solve_subproblem(price, u, c)
        uses = phi(y, u).value  # <if own_use>
        uses = phi(np.clip(u.totals(y), c.low, c.high), c).value  # <if not own_use>
        excess = np.nan_to_num(uses.sum() - capacity, nan=np.inf, posinf=np.inf, neginf=-np.inf)
        trial = Trial(price, excess * (not abs(excess) < 1e-13 * abs(uses).sum()), y, class_prices)
        before = latest.get("any", trial)
        latest["any"] = latest[np.sign(trial.excess)] = trial
        side = trial.excess if abs(price) < 1e-10 * FAR else 0.0  # a price this high is as good as infinite
        return side, price - excess * (price - before.price) / (excess - before.excess)

# <if equality>
    find_root(test, -FAR, FAR, np.float64(0.0))
    if 0 in latest:
        return latest["any"]
# <else>
    find_root(test, 0.0, FAR, np.float64(0.0))
    if 0 in latest or 1 not in latest:
        return latest["any"]
# <end>
    if not {1, -1} <= latest.keys():
        raise ValueError("The problem seems infeasible: no capacity price makes an allocation meet the capacity.")
    over, under = latest[1], latest[-1]
    return under._replace(y=combine(over.y, under.y, over.excess, under.excess))

def audit(term, sign, y, price, rows):
    """Bound what rows could still gain at their prices: a concave `sign*term` lies below each of its tangents."""
    reach = abs(y) + abs(y).mean()
    gain = 0.0
# <if pieces>
    whole, rows = rows, rows.pieces
    rows.capacity_price = whole.capacity_price
    y, price, reach = np.clip(y[rows.row], rows.low, rows.high), price[rows.row], reach[rows.row]
# <end>
    for way in (1.0, -1.0):
        start, rises = y, True
        # The last step is to the bound, which may be endless. A slope within rounding of the price is then a tie.
        for distance, roundings in ((1e-12 * reach, EPS), (reach, EPS), (np.inf, -64 * EPS)):
            point = term(start, rows)
            slope = way * sign * (point.slope - price) + roundings * (point.slope_error + abs(price))
            stop = np.clip(y + way * distance, rows.low, rows.high)
            rises = rises & ~(slope <= 0)
            gain += charged(rises * abs(stop - start), slope).sum()
            start = stop
    return gain
# <if pieces>

def pieces_join(term, sign, rows):
    """Return whether each piece meets the whole function at its ends, and `sign*term` has no convex kink."""
    pieces = rows.pieces
    whole = SimpleNamespace(**{name: value for name, value in vars(pieces).items() if name != "middle"})
    ends = np.array([pieces.low, pieces.high])
    own, value = term(ends, pieces), term(ends, whole).value
    noise = 1e-13 * (own.value_error + abs(value) + abs(ends * own.slope))
    meets = (own.value == value) | (abs(own.value - value) < noise) | (abs(ends) == FAR)
    after, before = np.broadcast_to(sign * own.slope + [[-1e-13], [1e-13]] * abs(own.slope_error), ends.shape)
    return meets.all() and ((after[1:] <= before[:-1]) | (np.diff(pieces.row) != 0)).all()
# <end>

def cells(table, header, default=None):
    """Return a column as it is given. Its header may differ in letter case and surrounding spaces."""
    alike = [own for own in table if str(own).strip().lower() == str(header).strip().lower()]
    return table[header if header in table else alike[0]] if alike else default

def column(table, header, count, default=None, is_bound=False):
    values = np.asarray(cells(table, header, default), float)
    if values.shape not in ((), (count,)) or np.isnan(values if is_bound else 0 * values).any():
        raise ValueError(f"{header!r} must be a number, or one for each of {count} rows. Only a bound may be infinite.")
    return np.full(count, values)

def index_of(table, default):
    """Return a table's pandas index, or the positions of its rows, or `default` if it holds only scalars."""
    columns = [table[own] for own in table if np.iterable(table[own]) and not isinstance(table[own], str)]
    return next((own.index for own in columns if hasattr(own, "iloc")), range(len(columns[0])) if columns else default)

def match_classes(users, classes):
    """Return the position of each user's class, and the number of classes."""
    rows = index_of(users, range(1))
    labels = cells(users, BY, rows.get_level_values(BY) if BY in getattr(rows, "names", ()) else 0)
    labels = [labels] * len(rows) if np.isscalar(labels) else list(labels)
    known = sorted(set(labels)) if index_of(classes, None) is None else cells(classes, BY, index_of(classes, None))
    position = {label: i for i, label in enumerate(known) if label == label}  # NaN is no label
    if not labels or len(labels) != len(rows) or len(position) != len(known) or not position.keys() >= set(labels):
        raise ValueError("There must be users, and each needs the label of exactly one class.")
    return np.array([position[label] for label in labels]), len(position)

@np.errstate(all="ignore")
def solve(users, classes, capacity, parameters=None, *, tol=1e-9):
    """Return the best allocation for these mappings of columns. Raise ValueError for bad data, or if none is best."""
    classes = {} if classes is None else classes
# <if parameters>
    parameters = PARAMETERS | {str(name): value for name, value in (parameters or {}).items()}
    if len(parameters) > len(PARAMETERS):
        raise ValueError(f"The parameters are called {list(PARAMETERS)}.")
# <end>
    class_index, m = match_classes(users, classes)
    n = len(class_index)
    # The users' rows are u, and the classes' c. The searches keep slopes and prices in them too.
    # <insert rows>
    capacity = capacity if np.isscalar(capacity) else capacity.get(CAPACITY)  # <if named>
    capacity = column({"capacity": capacity}, "capacity", 1, is_bound=True).item()  # <if not at_least>
    capacity = -column({"capacity": capacity}, "capacity", 1, is_bound=True).item()  # negated, as phi is  # <if at_least>
    u.low, u.high = np.clip([u.low, u.high], -FAR, FAR)
    u.totals = lambda amounts: np.bincount(class_index, amounts, m)
    if not ((u.low <= u.high) & (u.low < FAR) & (u.high > -FAR)).all() or (c.low > c.high).any():
        raise ValueError("No number lies between some row's bounds.")
    least, most = np.clip([u.totals(u.low), u.totals(u.high)], -FAR, FAR)
    if ((c.low - most > 1e-9 * abs(most)) | (least - c.high > 1e-9 * abs(least))).any():
        raise ValueError("The problem is infeasible: the users of some class cannot meet its bounds.")
    c.low, c.high = np.clip([c.low, c.high], least, most)
# <if pieces>
    u.pieces = cut(u, user_kinks(u))  # <if user_pieces>
    u.pieces = cut(u, [])  # <if not user_pieces>
    c.pieces = cut(c, class_kinks(c))  # <if class_pieces>
    c.pieces = cut(c, [])  # <if not class_pieces>
# <end>
    c.price = np.zeros(m)  # <if not ordered>

    price, _, y, class_prices = search_capacity_price(capacity, u, c)
    y = np.clip(y, u.low, u.high)
    x = u.totals(y)
    allowed = np.clip(x, c.low, c.high)
    fee, cost, use = eta(y, u), mu(allowed, c), phi(y, u)  # <if own_use>
    fee, cost, use = eta(y, u), mu(allowed, c), phi(allowed, c)  # <if not own_use>
    objective = fee.value.sum() - cost.value.sum()
    if abs(y).max() > 1e-10 * FAR or not np.isfinite(objective):
        raise ValueError("No finite allocation seems best: some amount, or the objective, is not finite.")

    # The duality gap is what users and classes could still gain, plus the worth of the slack, plus rounding.
    u.capacity_price = c.capacity_price = price
    slack = capacity - use.value.sum()
    gap = audit(net_fee, 1.0, y, class_prices[class_index], u) + audit(net_cost, -1.0, allowed, class_prices, c)
    gap += charged(abs(price), abs(slack) + EPS * np.sum(use.value_error + abs(use.value)))
    gap += EPS * (np.sum(fee.value_error + 0 * y) + np.sum(cost.value_error + 0 * x))
    gap += charged(abs(x - allowed) + EPS * abs(x), abs(class_prices) + abs(cost.slope)).sum()
    scale = tol * (abs(fee.value).sum() + abs(cost.value).sum())
    scale += 1e-22 * (charged(y**2, -fee.curvature).sum() + charged(x**2, cost.curvature).sum())  # for optima of zero
    fits = -slack <= 1e-9 * abs(use.value).sum()  # <if not equality>
    fits = abs(slack) <= 1e-9 * abs(use.value).sum()  # <if equality>
    gap = float(gap) if fits and (abs(x - allowed) <= 1e-9 * u.totals(abs(y))).all() else np.inf
    certified = gap <= scale < np.inf
# <if pieces>
    certified &= np.all(user_conditions(np.array([u.pieces.low, u.pieces.high]), u.pieces))  # <if user_conditions>
    certified &= np.all(class_conditions(np.array([c.pieces.low, c.pieces.high]), c.pieces))  # <if class_conditions>
    certified &= pieces_join(net_fee, 1.0, u)  # <if user_pieces>
    certified &= pieces_join(net_cost, -1.0, c)  # <if class_pieces>
# <else>
    certified &= np.all(user_conditions(np.array([u.low, u.high]), u) | (u.low == u.high))  # <if user_conditions>
    certified &= np.all(class_conditions(np.array([c.low, c.high]), c) | (c.low == c.high))  # <if class_conditions>
# <end>
    objective = -objective  # <if cost>
    price = 0.0 - price  # <if negated_price>
    return Solution(y, x, float(objective), {CAPACITY: float(price)}, gap, bool(certified))  # <if named>
    return Solution(y, x, float(objective), float(price), gap, bool(certified))  # <if not named>
