"""From the user's words to one flat graph. No solver knows an index, a flow or a name.

Reading:    toml, files, registry; parser and expression for formulas; advice for what they refuse
Checking:   sections and schema (shapes), references (names and times), doubts (warnings)
Strata:     indices, labelled (arrays as given), strata (entries to cells), arrays, flows, epidemic
Lowering:   structure, graph, constraints; pointwise evaluates the result
Deriving:   derivation, bounds; steady, settle and autonomous for a steady start
The result: statement and problem for users, with description and controls; core for solvers
"""
