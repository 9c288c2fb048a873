"""Which method runs, and on which statement of the problem?

A Core goes in and an Optimum comes out. What a method cannot take is restated here, once for
all of them. It may use both methods and the rooms below them.
"""
