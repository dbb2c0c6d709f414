//! Reference traces: their files, their analysis and their replay.
