"""Supply function competition with inflexible, flexible and wind generation.

After Al-Gwaiz, Chao and Wu, "Understanding How Generation Flexibility and Renewable Energy Affect
Power Market Competition".
"""

from diffmarket.markets.flexible.market import Flexible

__all__ = ["Flexible"]
