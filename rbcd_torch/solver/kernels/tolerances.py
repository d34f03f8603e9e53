"""The tolerances on which the proof of exactness rests, and why each has its size.

Most are a share of the quantity that their comment names, and so do not depend on the user's units.
Those called absolute apply to numbers that have been scaled to about 1, or guard against underflow.
One float64 operation errs by at most EPSILON / 2 of its result. A *margin* is taken off a dual or a
lower bound so that it stays valid: a larger one would be as safe, but would widen the gap.

They are in this folder because kernels read them, and the kernel cache watches it for changes.
"""

# Duals and reduced costs

#: The spacing of float64 numbers at 1.
EPSILON = 2.0**-52
#: An absolute floor for a divisor, or for a bound that may have underflowed to zero.
TINY = 1e-300
#: This bounds the rounding of a short sum such as `cost - v - u`, as a share of its large terms.
#: It allows for four roundings. It is also the least share by which a bid must lower a dual.
SUM_ROUNDING = 2.0**-51
#: The margin of a dual, or of a bound on duals, to which a shift is added, as a share of the shift.
#: It is twice SUM_ROUNDING, because the shift is itself a rounded result.
SHIFT_MARGIN = 2.0**-50
#: In pricing, an arc must beat the best one so far by this share of its row's potential. The tree's
#: own arcs, whose reduced costs are zero but for a few roundings, then never beat zero.
PRICING_NOISE = 2.0**-48
#: An arc is worth a pivot only if its reduced cost is below minus this share of its two potentials.
#: That is well above the rounding of the reduced cost, so no pivot is made on rounding alone.
PIVOT_SLACK = 2.0**-47
#: Potentials that were summed in plain float64 need this many times the slack. They only suggest an
#: arc, so a wrong suggestion costs time but no exactness.
ROUGH_SLACK_FACTOR = 16.0
#: The margin of a dual that is tight to the last bit. It stays feasible when a cost is computed
#: again with other roundings. This is twice PIVOT_SLACK, as for the duals that are read off a tree.
DUAL_MARGIN = 2.0**-46
#: Two values of `cost - v` in one row are tied if they agree to this share of their terms. It is
#: above DUAL_MARGIN, so that neither a margin nor rounding makes one arc look better.
COST_TIE = 2.0**-44
#: An arc that takes the mass left over by light points is tight if its reduced cost is within this
#: share of its cost and its duals. It is far above the margins that those duals have lost.
LEFTOVER_TIGHT = 2.0**-40
#: An auction's least epsilon, as a share of the size of its costs. A bid then keeps about ten bits
#: even when the duals are 64 times that size. The exact method that follows removes the error.
LEAST_AUCTION_EPSILON = 2.0**-36

# Lower bounds that let pricing skip pairs

#: The margin of each term in a float64 lower bound on a cost. It allows for 32 roundings. A bound
#: that sums over axes takes it once for each axis.
BOUND_MARGIN = 2.0**-48
#: One float32 operation errs by at most this share of its result.
FLOAT32_ROUNDING = 2.0**-24
#: The margin of a lower bound that is computed in float64 and stored in float32: two roundings.
FLOAT32_STORE_MARGIN = 2.0**-23
#: This is SUM_ROUNDING for float32: four roundings.
FLOAT32_SUM_ROUNDING = 2.0**-22
#: The margin of a tile's floor when a scan raises it in float32: eight roundings.
FLOOR_MARGIN = 2.0**-21
#: The margin of a tile's first floor, which is a longer sum in float32: sixteen roundings.
FIRST_FLOOR_MARGIN = 2.0**-20
#: The absolute error of a float32 product of two vectors of length 1. With up to 256 axes it has
#: 256 roundings, and this is twice that.
FLOAT32_PRODUCT_ERROR = 2.0**-15
#: The absolute error of a float32 term that underflows. The least normal float32 is 2⁻¹²⁶.
FLOAT32_UNDERFLOW = 2.0**-120

# Masses

#: Two totals of weights are equal if they agree to this share. It allows for 32 roundings in the
#: sums and in the user's normalisation.
EQUAL_TOTALS = 2.0**-48
#: Under KL penalties, a subtree is balanced if its supply and demand agree to this share of their
#: sum. Each mass has been through a logarithm and an exponential, which cost several roundings.
MASS_TIE = 2.0**-47
#: Under KL penalties, a tree keeps the level of its duals if the logarithms of its supply and its
#: demand then differ by at most this. They are sums over the whole tree, so it is above MASS_TIE.
LOG_MASS_TIE = 32 * MASS_TIE
#: A point whose flows are within this share of its weight keeps them, and so passes no rounding on
#: to lighter neighbours. It allows for the sum of some hundreds of flows.
MASS_ROUNDING = 2.0**-44
#: Under KL penalties, the masses agree with their duals if the divergence between the two is below
#: this share of all mass. The divergence is quadratic in the masses' relative error.
MASS_DIVERGENCE = MASS_ROUNDING**2
#: A point may miss its weight by this share rather than get another arc. It is the largest power of
#: two below MARGINAL_ERROR.
MISSED_WEIGHT = 2.0**-34
#: A flow only makes up for the rounding of the weights if it is this many bits below the total
#: mass, as EQUAL_TOTALS is, and also far below the masses of both of its ends.
ROUNDOFF_BITS_OF_TOTAL = 48
#: It must be this many bits below those ends, so that a light point keeps its arcs.
ROUNDOFF_BITS_OF_END = 20
#: In a small problem it must be this many. No later step fits that plan to the weights, so the
#: flows that are dropped have to stay well within MARGINAL_ERROR.
SMALL_ROUNDOFF_BITS_OF_END = 40

# What a certificate accepts. An assignment on a dense matrix is certified as a small problem is.

#: A point of a small problem may miss its weight by this share of one of its arcs' masses. Beyond
#: that, its weight is too light for whole units of mass, and the general path must place it.
MARGINAL_ERROR = 1e-10
#: A gap within this share of the value needs no further solve. The margins above add up to far
#: less, unless the duals are thousands of times larger than the costs that the plan pays.
PROVED_GAP = 1e-10
#: The gap of a small problem may be this share of the plan's absolute costs. It is a tenth of
#: PROVED_GAP, which leaves room for the margin that its duals lose afterwards.
SMALL_GAP = 1e-11
#: An arc of a small problem is tight if its reduced cost is below this share of its own cost. It is
#: looser than SMALL_GAP, because a cheap arc's duals may be far larger than its cost.
SMALL_TIGHT = 1e-9
#: The gap of a sorted plan for W1 on a line may be this share of the value. All pairs that move the
#: same way are tied, and the plan is one long path, along which the costs' roundings add up.
LINE_GAP = 2.0**-36
#: Two values of an objective are equal if they agree to this share. It allows for the roundings of
#: a sum over thousands of arcs, and is a hundredth of PROVED_GAP.
VALUE_TIE = 1e-12
