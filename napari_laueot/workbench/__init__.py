"""What interactive front ends share: the forms' entries, the selection, the job, and what to say.
Each button's work is here, with no toolkit. A front end shows a `Session` and calls these."""
