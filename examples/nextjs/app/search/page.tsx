import { Search } from './search';
import './search.css';

export const dynamic = 'force-dynamic';
export const metadata = { title: 'Search · pg-rag' };

export default function Page() {
  return <Search />;
}
