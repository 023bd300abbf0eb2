import { type RefObject, useEffect } from 'react';

/** The arrows move the real focus, so Enter, Tab and screen readers treat a result as the link that it is. */
export function useKeyboard(box: RefObject<HTMLInputElement | null>, clear: () => void): void {
  useEffect(() => {
    function onKeyDown(event: KeyboardEvent) {
      // While an input method is composing, the arrows and Escape belong to it.
      if (event.isComposing || event.ctrlKey || event.metaKey || event.altKey) return;
      const input = box.current!;
      const stops = [input, ...document.querySelectorAll<HTMLElement>('.results a')];
      const at = stops.indexOf(document.activeElement as HTMLElement);
      if (event.key === 'Escape' && at === 0) clear();
      else if (event.key === 'Escape' || (event.key === '/' && at !== 0)) input.focus();
      else if (event.key === 'ArrowDown') stops[Math.max(at, 0) + 1]?.focus();
      else if (event.key === 'ArrowUp' && at > 0) stops[at - 1].focus();
      else return;
      event.preventDefault();
    }
    document.addEventListener('keydown', onKeyDown);
    return () => document.removeEventListener('keydown', onKeyDown);
  }, [box, clear]);
}
