"""A grid with names, which the tests of users' own grids share."""

RELIEF = {"shortage_price": 1000.0, "surplus_price": 40.0}


def towns(load=150.0, lines=(), generators=(), **keys):
    return {
        "buses": {"id": ["North", "East", "São Paulo"], "load": [0, 10, load]},
        "lines": {
            "name": ["NE", "ES", "NS"],
            "from": ["North", "East", "North"],
            "to": ["East", "São Paulo", "São Paulo"],
            "reactance": [0.1, 0.1, 0.1],
            "limit": [500, 120, 90],
        }
        | dict(lines),
        "generators": {
            "name": ["Wind", "Gas 1.2"],
            "bus": ["North", "East"],
            "cost_linear": [10, 30],
            "max": [300, 140],
        }
        | dict(generators),
        **keys,
    }
