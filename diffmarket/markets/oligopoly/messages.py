"""What the oligopoly market says when it has no answer, or must qualify one."""

from diffmarket.markets.network import diagnosis

REASONS = (
    *diagnosis.REASONS,
    "No equilibrium was found, which does not prove that there is none. Replies in turn settled "
    "neither from no sales nor from the largest. The least regret found is {0:.2g}, where firm "
    "{1:firm} gains {2:.6g} $/h by selling {3:.6g} MW day-ahead in place of {4:.6g}. Set "
    "regret_limit = {5:.2g} to accept that point as approximate, or try settlements = 1, or other "
    "contracts or virtual_bidders.",
    "A firm's day-ahead reply could not be followed over its whole range of sales. Raise "
    "binding_limit, or look for costs or reactances of extreme size.",
    "The equilibrium was found, but the competitive benchmark or a screen could not be finished. "
    "Raise binding_limit, lower markup_limit, or sweep with outputs that need neither.",
)
NO_EQUILIBRIUM_FOUND, REPLY_CUT_SHORT, SCREEN_CUT_SHORT = range(len(REASONS) - 2, len(REASONS) + 1)

PRICED_OUT = (
    "Demand is priced out at bus {bus}, in one scenario at least. The firms still count its slope "
    "in what they expect of prices."
)
ISLANDS = (
    "The grid has several islands. The firms expect prices to respond to the demand of all of "
    "them, as if lines of no capacity joined them."
)
UNSERVED = (
    "pivotal_supply has no value: the load as given cannot be served, even with every firm's "
    "units, unless demand gives way or supply is spilled."
)
NO_MINIMUM = "pivotal_supply has no value for firm {firm}: one of its units has no minimum output."
UNFINISHED = (
    "The competitive benchmark or a screen could not be finished, and its outputs have no value. "
    "Raise binding_limit, or lower markup_limit."
)
APPROXIMATE = (
    "This is an approximate equilibrium, the point of least regret that was found: replies in turn "
    "did not settle. It has no derivatives, and a small regret does not pin prices down. Compare "
    "with settlements = 1, or with other virtual_bidders."
)
SEVERAL = (
    "There are several equilibria. This is the one that replies in turn reach from no sales. They "
    "reach another from the largest sales, and the diagnostics give both hub prices. Others may "
    "lie outside them. Rely on the outputs that are not marked, or add scenarios, which tends to "
    "narrow the range."
)
RANGE = (
    "The sales are one of a range of equilibria: firms rest on the same knot of their payoffs, or "
    "one's payoff is level. Rely on the outputs that are not marked."
)
SECOND_RUN = (
    "Replies in turn did not settle from no sales. This is the equilibrium that they reach from "
    "the largest sales, and there may be others: test a guess with best_response."
)
OWNERS_UNUSED = "The key firms is given, so the column owner of generators is not used."
