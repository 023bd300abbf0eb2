/** What goes before raised text. A number gets a caret, or 10⁶ would read as 106, and 500 with a footnote as 5001. */
export const raisedMark = (text: string): string => (/^[-−+]?\d/.test(text) ? '^' : '');
