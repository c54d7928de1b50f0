"""Where a run gives up or changes course. They decide paths and failures, so every back end takes them from here."""

COUNT = 2**53  # up to here, a double holds every integer
EVENT_CASCADE = 1_000  # events executed by one variant at one instant
PENDING = 1_000_000  # completions of one delayed reaction or event, in one variant
TRIGGER_SEARCH = 20_000  # probes to find when a trigger that depends on time changes
LAW_SEARCH = 150  # probes to rule out that a law of time turns negative, before a coarse look must do
COARSE_PARTS = 64  # of that look

# An interval that sizes itself has the half-width level * sqrt(count + 1).
FIRST_LEVEL, WIDER, NARROWER = 0.5, 1.5, 0.625
PATIENCE = 2  # renewals' worth of trials by which its balance must tip

# Leaps.
SCARCE = 64  # firings' worth of molecules, below which the reactions that change a count are exact
FAR_MORE = 2  # times that, from which a variant leaps although the count is scarce in another
FEW_FIRINGS = 4  # in a leap, which are then exact too
DEVIATIONS = 4  # standard deviations that a box allows for
FIRST_LEAP, SHORTEST_LEAP = 2**-10, 2**-36  # of the duration. The shortest is taken whatever its error
SAFETY, CAUTIOUS_GROWTH, MOST_GROWTH = 0.9, 1.25, 4.0  # factors on the length
NUDGE = 1e-6  # of a continuous variable, to see how its rate responds
LARGE_MEAN = 10  # from which the Poisson quantile is an expansion
# A run is stiff if it falls more than the free trials behind a pace at which it would end after the most.
FREE_LEAPS, MOST_LEAPS = 100_000, 10_000_000
MOST_LEAD = 900_000  # trials ahead of that pace that count, or a run that turns stiff late would take long to stop

# Stiff leaps.
GRAIN = 0.1  # the share of a count that one firing must still change after a leap, for its reaction to be exact
MOST_NOISE = 0.1  # the variance that one reaction may add to a count in a trial, over the count's square
WHOLE = 1e-6  # of a molecule, within which a count is a whole number
NEARLY_ONE = 0.75  # molecule, from which a pool is taken to hold a whole one
FAINT = 1e-3  # of a continuous variable's largest size, below which its error no longer goes with its size
MEMORY = 4  # leaps, over which the unrest of a count is averaged
MOST_BEND = 8  # times the square of the accuracy, is the share of an amount by which its path may bend
DOUBT = 1.25  # times as large do the halved variants take the covariances of fast counts, to show what they matter
SLIGHT_BLUR = 0.1  # the share of a count's variance that leaps may average away without the halved variants caring
ABUNDANT = 3000  # molecules, from which their noise changes even the eighth power of a count by under 1%
STIFF_SAFETY = 0.8  # a factor on the length
ROUGHNESS = 3  # times as much as a path's bend counts what its rates depart from a line, which may be all error
SLIGHT = 0.3  # the share by which a firing may change an amount at once, through the fast reactions
SLIGHT_NOISE = 0.02  # of a count: the noise that is averaged away even where it could reach a trigger
UNSEEN_NOISE = 1e-4  # of a count, or half a molecule, by which noise may carry it past a trigger
QUIET_SEARCH = 256  # probes to find where a path first changes a trigger
MOST_WASTE, MOST_CUTS = 2, 8  # candidates that a rising hazard may cost in vain, and the cuts of a path to avoid more
APPROACH, RESOLVED = 2 / 3, 0.25  # a leap's share of the time to an output, and of the shortest time of relaxation


def longest_streak(reactions: int) -> int:
    """Return the longest streak of rejections, after which all intervals collapse to the states.

    It pays for renewing every bound.
    """
    return max(256, reactions)


def most_leaps(duration: float, tau: float | None) -> float:
    """A length that the user gives may ask for more."""
    return max(MOST_LEAPS, 4 * duration / tau) if tau else MOST_LEAPS
