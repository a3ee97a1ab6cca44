"""The colours of all that is drawn on a screen."""

# Mid-tones after Okabe and Ito: apart for colour-blind readers, and legible on white and on black.
BLUE, VERMILION, GREEN, PURPLE = "#1f83d0", "#e0621b", "#12a37f", "#c068b4"
AMBER, SKY, GREY, RED = "#d39a00", "#56b4e9", "#8a919c", "#e5384f"
BROWN, VIOLET, PINK = "#a0764a", "#7b6cf0", "#ee8fa8"
# For branches. Green is kept for the point in progress, amber for special points and red for flags.
SERIES = (BLUE, VERMILION, PURPLE, BROWN, SKY, VIOLET, PINK)
CLEAR = "#00000000"
# For a diagram of one curve. With several, each has its own colour.
OF_STABILITY = {"stable": BLUE, "unstable": VERMILION, "undetermined": GREY}
