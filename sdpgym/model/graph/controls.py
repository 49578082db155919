"""The former home of `with_tie_breaking`."""

from sdpgym.model.graph.solving import with_tie_breaking

tie_broken = with_tie_breaking
