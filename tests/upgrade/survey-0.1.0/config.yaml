manifest: beams.csv
dm: {values: [20, 30]}
searches:
  plain: {orbit: isolated}
  tight: {orbit: circular, min_spin_period_ms: 50, orbital_period_h: [0.03, 0.06], max_companion_mass: 1}
fold: {max_candidates: 1}
