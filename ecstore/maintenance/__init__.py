"""Work on whole pools: scrub, repair, gc, recode and node replacement."""
