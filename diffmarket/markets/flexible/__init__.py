"""Supply function competition with inflexible, flexible and wind generation.

After Al-Gwaiz, Chao and Wu, "Supply Function Competition in Electricity Markets with Flexible,
Inflexible, and Variable Generation".
"""

from diffmarket.markets.flexible.market import Flexible

__all__ = ["Flexible"]
