"""Beck's Tables 2 and 3, by mapping and method, with the problems of each column."""

TABLE_2_PROBLEMS = [1, 4, 7, 2, 5, 8, 3, 6, 9, 10, 11, 12]
TABLE_2 = {
    ("alternative", "HLRF"): "none some few none few few none none one none few none",
    ("alternative", "iHLRF15"): "86 107 116 52 56 96 some 46 few none few none",
    ("alternative", "iHLRF55"): "85 149 99 46 40 71 58 45 73 some some few",
    ("alternative", "SQP"): "140 242 203 46 47 81 44 45 97 96 50 some",
    ("alternative", "SQPeH"): "47 64 62 44 45 44 44 44 43 most 45 few",
    ("traditional", "HLRF"): "none none none none some few none 31 none 22* 22 16",
    ("traditional", "iHLRF15"): "82 143 119 62 44 some some 68 one 55* 54 51*",
    ("traditional", "iHLRF55"): "97 111 111 57 38 86 64 46 75 68* 53 106",
    ("traditional", "SQP"): "260 283 223 44 some most 50 44 most 57 45 77",
    ("traditional", "SQPeH"): "67 92 81 45 47 44 45 45 44 47 46 74",
}
TABLE_3_PROBLEMS = list(range(13, 25))
TABLE_3 = {
    ("alternative", "HLRF"): "none none some none none none none none one none none some",
    ("alternative", "iHLRF15"): "492 349 some 167 33 53 700 290 some 99 60 29",
    ("alternative", "iHLRF55"): "some 218 145 71 37 55 some 315 147 65 52 31",
    ("alternative", "SQP"): "some some some some 27 27 some some 78 124 28 27",
    ("alternative", "SQPeH"): "some none none 27 27 27 mean none some 27 27 27",
    ("traditional", "HLRF"): "none none none none none none none none some none none none",
    ("traditional", "iHLRF15"): "449 162 85 153 61 44 712 190 most 110 42 29",
    ("traditional", "iHLRF55"): "some 159 93 75 41 60 none 198 82 57 48 42",
    ("traditional", "SQP"): "some some some some 30 27 some some 52 97 27 27",
    ("traditional", "SQPeH"): "some none 28 28 27 27 mean none 28 28 27 27",
}
